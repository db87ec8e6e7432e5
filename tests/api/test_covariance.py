"""`covariance=` in `sparse_inverse` and `check`."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from estimation import (
    as_square,
    assert_weighted_penrose,
    blue,
    conic_optimum,
    covariance,
    forecast_covariance,
    hierarchy,
    noises,
)
from helpers import grid_incidence, need, sparse_matrix

import pyomo_ginv as ginv
from pyomo_ginv.native.backends.simplex.lp import ColumnLP

KINDS = ["variances", "full"]
SETS = ["P1", "P13", "P14", "P123", "P124", "P134", "P1234"]


@pytest.mark.parametrize("kind", KINDS)
def test_p3_is_the_generalized_least_squares_of_statsmodels(kind):
    rng = np.random.default_rng(0)
    X, y, W = rng.standard_normal((15, 4)), rng.standard_normal(15), covariance(kind, 15)
    fit = sm.GLS(y, X, sigma=as_square(W, 15)).fit()
    np.testing.assert_allclose(ginv.sparse_inverse(X, covariance=W) @ y, fit.params)
    dependent = np.column_stack([X, X[:, 0] + X[:, 1]])
    for properties in ("P13", "P123"):
        inverse = ginv.sparse_inverse(dependent, properties, covariance=W)
        np.testing.assert_allclose(dependent @ inverse.solve(y), fit.fittedvalues)


def test_a_noise_of_one_is_the_mint_formula():
    S = hierarchy(2, 2, 3)
    weighted = S.T @ np.linalg.inv(W := forecast_covariance(S))
    found = ginv.sparse_inverse(S, "P14", covariance=W, max_noise=1)
    np.testing.assert_allclose(found.H, np.linalg.solve(weighted @ S, weighted), atol=1e-12)
    assert found.noise == pytest.approx(1)


@pytest.mark.parametrize("max_noise", [None, 1.02])
@pytest.mark.parametrize("properties", SETS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_is_that_of_a_conic_solver(A, kind, properties, max_noise):
    W = covariance(kind, len(A))
    found = ginv.sparse_inverse(A, properties, covariance=W, max_noise=max_noise, solver="native")
    assert found.status == "optimal"
    assert_weighted_penrose(A, found.H, properties, W)
    assert found.norm1 == pytest.approx(conic_optimum(A, properties, W, max_noise), rel=1.1e-4)
    in_all, each = noises(A, found.H, W)
    assert found.noise == pytest.approx(in_all) and in_all <= (max_noise or np.inf) + 1e-12
    np.testing.assert_allclose(found.output_noise, each)


@pytest.mark.parametrize("route", ["interior-point", "splitting", "columns"])
@pytest.mark.parametrize("properties", ["P13", "P123"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", ["network", "zero lines", "components"])
def test_every_route_on_matrices_that_presolve_takes_apart(shape, kind, properties, route):
    A = {
        "network": sp.csr_array(grid_incidence(3)).toarray(),
        "zero lines": np.pad(ginv.random_matrix(6, 6, rank=3, seed=1), (0, 1)),
        "components": np.kron(np.eye(2), ginv.random_matrix(4, 5, rank=2, seed=1)),
    }[shape]
    W = covariance(kind, len(A))
    found = ginv.sparse_inverse(A, properties, covariance=W, solver_options={"route": route})
    assert_weighted_penrose(A, found.H, properties, W, 1e-5)
    assert found.norm1 == pytest.approx(conic_optimum(A, properties, W), rel=1.1e-4)


@pytest.mark.parametrize("solver", ["auto", "highs", "clarabel"])
@pytest.mark.parametrize("kind", KINDS)
def test_costs_and_bounds_stay_on_h(A, kind, solver):
    need(solver.replace("auto", "native"))
    W, costs = covariance(kind, len(A)), 1 + np.arange(A.size).reshape(A.T.shape) % 3
    peak = np.abs(blue(A, W)).max()
    options = {"costs": costs, "bounds": (-peak, peak)}
    options |= {} if solver == "highs" else {"max_noise": 1.05}
    found = ginv.sparse_inverse(A, "P123", covariance=W, solver=solver, **options)
    assert_weighted_penrose(A, found.H, "P123", W)
    assert np.abs(found.H).max() <= peak
    optimum = conic_optimum(A, "P123", W, **options)
    assert np.sum(costs * np.abs(found.H)) == pytest.approx(optimum, rel=1.1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"max_rank": 5},
        {"max_rows": 5},
        {"objective": "l21"},
        {"objective": "l21", "solver": "clarabel"},
        {"objective": "rows"},
        {"objective": "nnz"},
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", KINDS)
def test_the_heuristics_solve_generalized_least_squares(A, kind, options):
    found = ginv.sparse_inverse(A, covariance=(W := covariance(kind, len(A))), **options)
    assert_weighted_penrose(A, found.H, found.properties, W, 1e-6)
    assert found.rank == np.linalg.matrix_rank(found.H, 1e-6) <= 5
    assert found.noise == pytest.approx(noises(A, found.H, W)[0])


@pytest.mark.parametrize("properties", ["P13", "P123", "P14"])
def test_with_variances_a_sparse_matrix_stays_sparse(as_if_large, properties):
    A = sparse_matrix(12, 20, 0)
    A = sp.csr_array(A.T if properties == "P14" else A)
    W, dense = covariance("variances", A.shape[0]), A.toarray()
    found = ginv.sparse_inverse(A, properties, covariance=W)
    assert "H" not in vars(found)
    assert_weighted_penrose(dense, found.H, properties, W)
    assert found.norm1 == pytest.approx(conic_optimum(dense, properties, W), rel=1.1e-4)
    assert found.lower_bound == pytest.approx(found.norm1, rel=1.1e-4)
    assert found.noise == pytest.approx(noises(dense, found.H, W)[0])
    assert ginv.check(A, found, covariance=W).holds[f"P{properties[-1]}"]


def test_variances_leave_the_columns_that_need_no_lp_without_one(monkeypatch):
    A = sp.hstack([sp.eye(2000), sp.kron(sp.eye(20), np.ones((100, 1)))], "csr")
    monkeypatch.setattr(ColumnLP, "solve", None)
    found = ginv.sparse_inverse(A, "P13", covariance=1 + np.arange(2000) % 7)
    assert (found.status, found.nnz, found.norm1) == ("optimal", 2000, pytest.approx(2000))


def test_variances_need_no_square_matrix():
    m = 60_000
    A = np.column_stack([np.ones(m), np.arange(m) % 2, np.arange(m) % 3])
    found = ginv.sparse_inverse(A, "P14", covariance=1 + np.arange(m) % 5, max_noise=1.5, gap=0.01)
    np.testing.assert_allclose(found.H @ A, np.eye(3), atol=1e-8)
    assert found.nnz < A.size / 2


@pytest.mark.parametrize("kind", KINDS)
def test_check_tells_weighted_from_plain_least_squares(A, kind):
    W = covariance(kind, len(A))
    assert ginv.check(A, blue(A, W), covariance=W).properties == "P1234"
    assert ginv.check(A, blue(A, W)).properties == "P124"
    assert ginv.check(A, blue(A), covariance=W).properties == "P124"


def test_only_the_ratios_of_the_variances_matter(A):
    W = covariance("full", len(A))
    small, large = (ginv.sparse_inverse(A, covariance=W * size) for size in (1e-30, 1e30))
    np.testing.assert_allclose(small.H, large.H, atol=1e-7)
    assert ginv.sparse_inverse(A, covariance=np.full(10, 3)).norm1 == ginv.sparse_inverse(A).norm1


@pytest.mark.parametrize("kind", KINDS)
def test_labels_are_matched(A, kind):
    names, W = list("abcdefghij"), covariance(kind, len(A))
    labelled = pd.Series(W, names) if W.ndim == 1 else pd.DataFrame(W, names, names)
    shuffled = labelled[::-1] if W.ndim == 1 else labelled.loc[names[::-1], names[3:] + names[:3]]
    found = ginv.sparse_inverse(pd.DataFrame(A, names), covariance=shuffled)
    assert_weighted_penrose(A, found.H, "P123", W)
    with pytest.raises(ginv.InputError, match="'z' is not among them"):
        ginv.sparse_inverse(pd.DataFrame(A, names), covariance=labelled.rename({"a": "z"}))


@pytest.mark.parametrize(
    ("W", "message"),
    [
        (np.ones(9), "must be 10 variances or a 10 x 10 matrix"),
        (np.eye(9), "it is 9 x 9"),
        (2.0, "not the number 2.0"),
        (np.tri(10), "not symmetric"),
        (np.r_[np.ones(9), 0], "the variance for row 9 of A is 0"),
        (np.r_[np.ones(9), np.nan], "is NaN"),
        (np.cov(np.random.default_rng(0).standard_normal((10, 6))), "Shrink it"),
        (2 - np.eye(10), "not positive definite"),
    ],
)
def test_a_bad_covariance_is_explained(A, W, message):
    with pytest.raises(ginv.InputError, match=message):
        ginv.sparse_inverse(A, covariance=W)


def test_a_result_keeps_its_covariance_in_a_pickle(A):
    found = ginv.sparse_inverse(A, covariance=(W := covariance("full", len(A))))
    assert pickle.loads(pickle.dumps(found)).noise == pytest.approx(noises(A, found.H, W)[0])


def test_variances_with_costs_by_row_refuse_a_table_that_cannot_be_held():
    A, sizes = sp.eye_array(100_000, format="csr"), 1.0 + np.arange(100_000) % 7
    with pytest.raises(ginv.InputError, match="table of costs"):
        ginv.sparse_inverse(A, "P13", covariance=sizes, costs=sizes[:, None])
