"""Any units, offsets and fading spectra, judged by an independent least-squares solve."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from helpers import PROPERTY_SETS, assert_penrose, literal_optimum, model_of, solve

import pyomo_ginv as ginv

pytestmark = pytest.mark.filterwarnings("error::pyomo_ginv.GinvWarning")
YEARS = np.arange(2000, 2025.0)


def assert_least_squares(A, H, tol=1e-6):
    even = A / np.where(A.any(axis=0), np.abs(A).max(axis=0), 1)
    b = np.random.default_rng(0).standard_normal(len(A))
    fit = even @ np.linalg.lstsq(even, b, rcond=1e-12)[0]
    assert np.linalg.norm(A @ (H @ b) - fit) <= tol * np.linalg.norm(b)


def scaled(seed, power=12):
    """Rank-deficient in several ways, with each column in units of its own."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(4, 16, 2)
    r = rng.integers(1, min(m, n) + 1)
    base = rng.standard_normal((m, r)) @ rng.standard_normal((r, n))
    if seed % 3 == 1:
        base = rng.standard_normal((m, r))[:, rng.integers(r, size=n)]
    if seed % 3 == 2:
        base = (rng.random((m, n)) < 0.3) * 1.0
    return base, base * 10.0 ** rng.uniform(-power, power, n)


def design(seed=0):
    rng = np.random.default_rng(seed)
    groups = [np.eye(k)[rng.integers(k, size=24)] for k in (3, 2)]
    return np.column_stack(
        [np.ones(24), *groups, 1.7e12 + rng.uniform(0, 3e10, 24), rng.normal(size=24) * 1e-7]
    )


@pytest.mark.parametrize("seed", range(45))
def test_any_scales_give_the_least_squares_fit(seed):
    base, A = scaled(seed)
    for options in (
        {},
        {"properties": "P13"},
        {"objective": "rows"},
        {"objective": "nnz"},
        {"objective": "l21"},
    ):
        inverse = ginv.sparse_inverse(A, **options)
        assert_least_squares(A, inverse.H)
        report = ginv.check(A, inverse.H)
        assert report.holds["P1"] and report.holds["P3"] and report.rank == inverse.rank
        if options.get("objective") not in ("rows", "nnz"):  # those are heuristics
            assert inverse.status == "optimal"
    assert inverse.rank == np.linalg.matrix_rank(base)


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize("properties", PROPERTY_SETS)
def test_the_optimum_is_that_of_the_matrix_as_given(seed, properties):
    _, A = scaled(seed, power=2.3)
    for matrix in (A[:7, :7], A[:7, :7].T):
        inverse = ginv.sparse_inverse(matrix, properties)
        assert_penrose(matrix, inverse.H, properties, 1e-7)
        other = ginv.sparse_inverse(matrix, properties, solver="highs")
        assert inverse.norm1 == pytest.approx(other.norm1, rel=1e-5)
        assert (inverse.lower_bound or 0) <= other.norm1 * (1 + 1e-5)


@pytest.mark.parametrize("properties", PROPERTY_SETS)
def test_mild_units_agree_with_the_literal_equations(properties):
    A = ginv.random_matrix(5, 5, rank=3, seed=0) * [1, 60, 0.02, 3, 0.1]
    for matrix in (A, A.T):
        expected = literal_optimum(matrix, properties)
        assert ginv.sparse_inverse(matrix, properties).norm1 == pytest.approx(expected, rel=1e-5)
        assert np.abs(solve(model_of(matrix, properties)).g.value()).sum() == pytest.approx(
            expected, rel=1e-5
        )


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("properties", ["P1", "P14", "P124", "P134", "P1234"])
def test_every_property_set_survives_any_scales(seed, properties):
    warnings.filterwarnings("ignore", "H is valid")  # at these scales P1 may go unproved
    base, A = scaled(seed)
    units = np.where(A.any(axis=0), np.abs(A).max(axis=0), 1)
    flipped = properties in ("P14", "P124")
    inverse = ginv.sparse_inverse(A.T if flipped else A, properties)
    assert_penrose(A / units, (inverse.H.T if flipped else inverse.H) * units[:, None], "P1", 1e-7)
    assert inverse.rank >= np.linalg.matrix_rank(base)


@pytest.mark.parametrize(
    "A",
    [
        np.vander(YEARS, 4),
        np.vander(YEARS + 0.5, 3),
        np.c_[np.ones(100), 1.7e9 + np.linspace(0, 86400, 100)],
        np.c_[np.ones(100), 1.7e18 + np.linspace(0, 1e15, 100)],
        np.c_[np.ones(5000), 1.7e9 + np.linspace(0, 10, 5000)],
        np.c_[np.ones(25), YEARS, np.sin(YEARS)],
        np.c_[np.ones(25), YEARS, 1e5 + 1200 * (YEARS - 2000) + 30 * np.sin(YEARS)].astype(
            "float32"
        ),
        np.diag([1, 1e-13]),
        scipy.linalg.block_diag(4 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1), 1e-8),
    ],
)
def test_exact_designs_keep_every_column_without_a_word(A):
    for properties in ("P123", "P14", "P1234"):
        inverse = ginv.sparse_inverse(A, properties if len(A) < 1000 else "P13")
        assert inverse.rank == A.shape[1]
    assert_least_squares(A.astype(float), inverse.H, 1e-5)


def test_longley():
    """J. Longley's data (JASA 62, 1967), and the certified values of NIST's StRD."""
    data = np.loadtxt(__file__.replace("test_units.py", "longley.txt"))
    certified = [
        -3482258.63459582,
        15.0618722713733,
        -0.358191792925910e-01,
        -2.02022980381683,
        -1.03322686717359,
        -0.511041056535807e-01,
        1829.15146461355,
    ]
    x = ginv.sparse_inverse(np.c_[np.ones(16), data[:, 1:]]).solve(data[:, 0])
    assert x == pytest.approx(certified, rel=1e-9)


@pytest.mark.parametrize("solver", ["native", "highs"])
@pytest.mark.parametrize("method", ["subspace", "cutting-plane", "penalty-l1"])
def test_tradeoff_and_blocks_take_any_units(method, solver):
    for A in (design(), scaled(0, 5)[1], scaled(6, 9)[1]):
        run = ginv.tradeoff(A, method, solver=solver)
        assert run.converged and run.iterates[-1].norm1 == pytest.approx(
            ginv.sparse_inverse(A).norm1, rel=1e-5
        )
        for iterate in run.iterates:
            assert_least_squares(A, iterate.H)
            assert iterate.rank == np.linalg.matrix_rank(
                iterate.H * np.abs(A).max(axis=0)[:, None], 1e-5
            )


@pytest.mark.parametrize("method", ["penalty-frobenius", "augmented-lagrangian", "nuclear-norm"])
def test_smooth_penalties_take_any_units(method):
    for A in (design(), ginv.random_matrix(8, 8, seed=0) * np.logspace(-2, 2, 8)):
        run = ginv.tradeoff(A, method)
        assert run.converged
        assert_least_squares(A, run.iterates[-1].H)


@pytest.mark.parametrize("properties", ["P13", "P123"])
def test_a_block_on_a_general_solver(properties):
    for A in (design(), np.vander(YEARS, 4), scaled(0, 6)[1]):
        assert_least_squares(A, solve(model_of(A, properties)).g.value(), 1e-5)


def test_a_method_still_sees_the_svd_of_a_itself():
    A = ginv.random_matrix(8, 8, seed=0) * np.logspace(-5, 5, 8)

    def look(relaxation):
        (f,) = relaxation.factors
        assert np.allclose(f.scale * (f.U * f.s) @ f.V.T, A, atol=1e-9)
        yield relaxation.solve()

    assert len(ginv.tradeoff(A, look).iterates) == 1


def warning_of(A, **options):
    with pytest.warns(ginv.GinvWarning) as caught:
        inverse = ginv.sparse_inverse(A, **options)
    return inverse, str(caught[0].message)


def test_a_noise_column_is_named_dropped_and_can_be_kept():
    k = np.arange(8)
    A = pd.DataFrame({"one": np.ones(8), "cos": np.cos(np.pi * k), "sin": np.sin(np.pi * k)})
    inverse, message = warning_of(A)
    assert "'sin'" in message and inverse.rank == 2 and not inverse.H[2].any()
    factor = float(re.search(r"multiplying it by (\S+)\.", message)[1])
    assert ginv.sparse_inverse(A * [1, 1, factor]).rank == ginv.sparse_inverse(A, rank=3).rank == 3
    assert ginv.sparse_inverse(A, rank=2).nnz == inverse.nnz


@pytest.mark.parametrize(
    ("t", "degree"),
    [
        (1e15 + np.arange(30.0), 1),
        (1.7e9 + np.linspace(0, 86400, 50), 3),
        (YEARS, 6),
        (YEARS.astype("float32"), 3),
    ],
)
def test_a_column_beyond_precision_is_named_and_centring_saves_it(t, degree):
    inverse, message = warning_of(np.vander(t, degree + 1).astype(t.dtype))
    assert inverse.rank <= degree and "column" in message and "subtract the mean" in message
    assert ginv.sparse_inverse(np.vander(t - t.mean(), degree + 1)).rank == degree + 1


@pytest.mark.parametrize("seed", range(12))
def test_a_fading_spectrum_gets_a_rank_that_can_be_served(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(15, 40, 2)
    U, V = (np.linalg.qr(rng.standard_normal((size, min(m, n))))[0] for size in (m, n))
    A = scipy.linalg.hilbert(12 + seed) if seed < 3 else (U * np.logspace(0, -20, min(m, n))) @ V.T
    for properties in ("P13", "P123"):
        inverse, message = warning_of(A, properties=properties)
        rank = int(re.search(r"rank=(\d+)", message)[1])
        assert np.array_equal(ginv.sparse_inverse(A, properties, rank=rank).H, inverse.H)
        b = A @ rng.standard_normal(A.shape[1])
        assert np.linalg.norm(A @ inverse.solve(b) - b) <= 1e-5 * np.linalg.norm(b)
        assert set(properties) <= set(ginv.check(A, inverse.H).properties)
    assert inverse.rank == rank


def test_an_ill_conditioned_matrix_of_full_rank_keeps_it():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert [ginv.sparse_inverse(scipy.linalg.hilbert(n)).rank for n in (8, 9, 10)] == [8, 9, 10]


def test_the_rank_advised_after_a_failed_check_works():
    A = scipy.linalg.hilbert(12)[:, :11] @ np.random.default_rng(0).standard_normal((11, 14))
    with pytest.raises(ginv.SolverError, match="rank=") as error:
        warnings.simplefilter("ignore")
        ginv.sparse_inverse(A, rank=11)
    rank = int(re.search(r"rank=(\d+)", str(error.value))[1])
    assert ginv.sparse_inverse(A, rank=rank).rank == rank


def test_cut_offs_are_scipys():
    A = ginv.random_matrix(9, 7, rank=6, seed=0) * 50
    for options in ({"atol": 45}, {"atol": 20, "rtol": 0.3}, {"atol": 1e3}):
        expected = scipy.linalg.pinv(A, **options)
        assert np.allclose(ginv.sparse_inverse(A, "P1234", **options).H, expected)
        assert ginv.check(A, expected, **options).properties == "P1234"
        assert model_of(A, **options).g.factors.rank == np.linalg.matrix_rank(expected)
    for call in (ginv.sparse_inverse, ginv.tradeoff, model_of):
        with pytest.raises(ginv.InputError, match="rtol="):
            call(A, rcond=1e-3)
    assert "column 1" in warning_of(np.diag([1, 1e-8]), rtol=1e-6)[1]


@pytest.mark.parametrize(
    "A", [np.c_[np.ones(25), np.sin(YEARS), 1e7 * np.cos(YEARS)], np.vander(YEARS, 4)]
)
def test_check_and_a_block_see_a_lost_column(A):
    H = np.zeros(A.T.shape)
    H[1:] = ginv.sparse_inverse(A[:, 1:]).H
    report = ginv.check(A, H)
    assert not report.holds["P1"] and report.rank == A.shape[1] - 1
    m = model_of(A)
    m.g.H.set_values(dict(np.ndenumerate(H)))
    with pytest.raises(ginv.SolverError, match="P1"):
        m.g.value()


def kernel(size):
    t = (np.arange(size) + 0.5) / size
    return np.hypot(t[:, None], t) / size


@pytest.mark.parametrize(
    "call", [ginv.sparse_inverse, lambda A: ginv.tradeoff(A, ranks=[99]).best()]
)
def test_a_cut_in_a_fading_spectrum_also_gives_the_residual_on_the_matrix_as_given(call):
    A = kernel(100)
    with pytest.warns(ginv.GinvWarning, match="fade") as said:
        inverse = call(A)
    fit = A @ inverse.H
    asymmetry = np.linalg.norm(fit - fit.T) / np.linalg.norm(fit)
    assert asymmetry > 1e3 * inverse.residuals["P3"]
    for text in (repr(inverse), " ".join(str(each.message) for each in said)):
        stated = re.search(r"On A as given.*?P3 (\d\.\de.\d+)", text)[1]
        assert float(stated) == pytest.approx(asymmetry, rel=0.06)


def test_a_rank_that_was_asked_for_gives_both_residuals_too():
    A = np.diag([3.0, 2, 0.5])
    report = repr(ginv.sparse_inverse(A, rank=2))
    assert f"On A as given they are P1 {0.5 / np.linalg.norm(A):.1e}" in report


@pytest.mark.parametrize(("size", "reach"), [(40, 1.5), (10, 0.05)])
def test_a_smooth_kernel_gets_no_advice_to_subtract_a_mean(size, reach):
    """Some of its columns are nearly constant, but centring them would not help."""
    s, t = np.linspace(0, reach, size), np.linspace(0.05, 3.1, size)
    message = warning_of(np.exp(np.outer(s, np.cos(t))))[1]
    assert "rank=" in message and "mean" not in message
