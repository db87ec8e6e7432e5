import numpy as np
import pytest
from helpers import PROPERTY_SETS, assert_penrose, awkward_matrix, literal_optimum, pinv

import pyomo_ginv as ginv
from pyomo_ginv.methods.cutting_plane_random import Shuffled
from pyomo_ginv.native.backends.interior import path as interior

SPLITTING = {"solver_options": {"route": "splitting"}}
pytestmark = pytest.mark.filterwarnings("ignore::pyomo_ginv.GinvWarning")


@pytest.mark.parametrize("seed", range(48))
def test_both_routes_agree_with_pyomo_and_never_overstate_the_bound(seed):
    A = awkward_matrix(seed)
    floor = 1e-6 if seed % 4 == 3 else 1e-8
    for properties in PROPERTY_SETS:
        optimum = ginv.sparse_inverse(A, properties, solver="highs").norm1
        for options, gap in (({}, 1e-6), (SPLITTING, 1e-4)):
            inverse = ginv.sparse_inverse(A, properties, solver="native", **options)
            assert inverse.status == "optimal" and inverse.gap <= gap
            assert inverse.lower_bound <= optimum * (1 + 1e-7)
            assert inverse.norm1 == pytest.approx(optimum, rel=gap)
            assert_penrose(A, inverse.H, properties, max(floor, gap / 100))


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 6, 7, 10, 12, 15, 17])
@pytest.mark.parametrize(
    "method", ["cutting-plane", "penalty-l1", "augmented-lagrangian", "subspace"]
)
def test_paths_end_at_the_p123_optimum(method, seed):
    A = awkward_matrix(seed)
    run = ginv.tradeoff(A, method, solver="native")
    assert run.converged
    optimum = ginv.sparse_inverse(A, solver="highs").norm1
    assert run.iterates[-1].norm1 == pytest.approx(optimum, rel=1e-5)
    assert run.iterates[-1].lower_bound <= optimum * (1 + 1e-7)


@pytest.mark.parametrize("order", ["columns", "rows", "most-violated"])
def test_every_cut_subproblem_agrees_with_highs(A, order):
    ours, theirs = (
        [
            it.norm1
            for it in ginv.tradeoff(A, "cutting-plane", solver=s, order=order, max_cuts=3).iterates
        ]
        for s in ("native", "highs")
    )
    assert ours == pytest.approx(theirs, rel=1e-7)


@pytest.mark.parametrize("norm", ["l1", "frobenius", "nuclear"])
def test_cuts_a_subspace_and_a_penalty_combine(A, norm):
    def mixed(relaxation):
        yield relaxation.solve()
        relaxation.add_cuts(max_cuts=4)
        relaxation.set_penalty(norm, 0.1)
        yield relaxation.solve()
        relaxation.restrict([np.random.default_rng(0).standard_normal((10, 4))])
        yield relaxation.solve()

    ours, theirs = (ginv.tradeoff(A, mixed, solver=s).iterates for s in ("native", "clarabel"))
    assert [it.norm1 for it in ours] == pytest.approx([it.norm1 for it in theirs], rel=1e-4)


@pytest.mark.parametrize("options", [{}, SPLITTING])
def test_tied_optima_come_back_sparse(options):
    half = np.random.default_rng(0).standard_normal((7, 3))
    inverse = ginv.sparse_inverse(np.hstack([half, -half, half]), **options)
    assert len(inverse.support) == 3 and inverse.nnz == 21


def test_a_tie_without_equal_columns_ends_at_a_vertex():
    # The middle column is the mean of the others, so it ties with them.
    inverse = ginv.sparse_inverse([[2, 1, 0], [0, 1, 2], [2, 2, 2]], "P13")
    assert np.count_nonzero(inverse.H, axis=0).max() <= 2


def test_short_cuts():
    tall = np.random.default_rng(0).standard_normal((7, 4))
    inverse = ginv.sparse_inverse(tall)
    assert "closed form" in inverse.solver and np.allclose(inverse.H, pinv(tall))
    assert "nothing to trade" in repr(inverse)
    for matrix, properties in ((tall, "P1"), (tall.T, "P1"), (tall.T, "P123")):
        found = ginv.sparse_inverse(matrix, properties)
        assert found.norm1 == pytest.approx(literal_optimum(matrix, properties))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "highs"},
        {"objective": "l21"},
        {"objective": "rows"},
        {"max_rank": 1},
        {"max_rows": 1},
    ],
)
def test_the_zero_matrix(options):
    inverse = ginv.sparse_inverse(np.zeros((3, 2)), **options)
    assert inverse.H.shape == (2, 3) and inverse.nnz == inverse.rank == 0
    assert not inverse.solve([1, 2, 3]).any() and "rank" in repr(inverse)


def test_the_route_follows_the_size(A):
    assert "interior-point" in ginv.sparse_inverse(A).solver
    assert "splitting" in ginv.sparse_inverse(ginv.random_matrix(160, 160, seed=0), gap=1e-2).solver


def test_a_tall_design_needs_no_square_matrix():
    import tracemalloc

    rng = np.random.default_rng(0)
    design = np.hstack([np.ones((8000, 1)), *(np.eye(4)[rng.integers(4, size=8000)] for _ in "ab")])
    tracemalloc.start()
    inverse = ginv.sparse_inverse(design)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8000**2 * 8 / 4
    b = rng.standard_normal(8000)
    assert np.allclose(design.T @ (design @ inverse.solve(b) - b), 0, atol=1e-6)


@pytest.mark.parametrize("options", [{}, SPLITTING, {"objective": "l21"}, {"max_rank": 6}])
def test_the_time_limit_gives_a_valid_inverse_and_a_true_gap(A, options):
    inverse, best = (ginv.sparse_inverse(A, time_limit=t, **options) for t in (0, None))
    measure = "norm21" if "objective" in options else "norm1"
    assert inverse.status == "time_limit"
    assert inverse.lower_bound <= getattr(best, measure) <= getattr(inverse, measure)
    assert inverse.gap == pytest.approx(1 - inverse.lower_bound / getattr(inverse, measure))
    assert_penrose(A, inverse.H, "P13", 1e-6)


def test_an_uncertified_answer_is_never_called_optimal(A, monkeypatch):
    monkeypatch.setattr(interior, "MAX_STEPS", 3)
    fallen_back = ginv.sparse_inverse(A)
    assert (fallen_back.solver, fallen_back.status) == ("highs", "optimal")
    assert fallen_back.gap < 1e-7 and "HiGHS was used" in repr(fallen_back)
    assert fallen_back.norm1 == pytest.approx(literal_optimum(A, "P123"))
    with pytest.warns(ginv.GinvWarning, match="proved only"):
        assert ginv.sparse_inverse(A, solver="native").status == "feasible"
    with pytest.raises(ginv.SolverError, match="could not decide"):
        ginv.tradeoff(A, "cutting-plane", solver="native")


@pytest.mark.parametrize(
    ("method", "solver"),
    [("cutting-plane", "highs"), ("penalty-l1", "highs"), ("augmented-lagrangian", "clarabel")],
)
def test_under_auto_a_path_goes_on_with_a_general_solver(A, method, solver, monkeypatch):
    monkeypatch.setattr(interior, "MAX_STEPS", 3)
    run = ginv.tradeoff(A, method)
    assert run.converged and run.iterates[1].solver == solver
    assert run.iterates[-1].norm1 == pytest.approx(literal_optimum(A, "P123"), rel=1e-5)


def test_cuts_on_a_huge_matrix_are_refused():
    with pytest.raises(ginv.InputError, match="subspace"):
        ginv.tradeoff(ginv.random_matrix(3000, 12, rank=6, seed=0), "penalty-l1")


def test_a_near_tie_is_certified_by_an_earlier_point():
    """The sixth LP has a multiplier 1e-7 from its bound, which the last steps push across."""
    A = ginv.random_matrix(50, 50, 25, seed=12)
    run = ginv.tradeoff(A, "cutting-plane", order=Shuffled(12, 10))
    assert run.converged
    assert run.iterates[-1].norm1 == pytest.approx(ginv.sparse_inverse(A).norm1, rel=1e-6)


def test_p1_with_a_few_tiny_rows():
    A = ginv.random_matrix(12, 8, 4, seed=0) * np.r_[1e-4, 1e-3, np.ones(10)][:, None]
    inverse = ginv.sparse_inverse(A, "P1")
    assert inverse.norm1 == pytest.approx(literal_optimum(A, "P1"), rel=1e-6)
    assert_penrose(A, inverse.H, "P1")
