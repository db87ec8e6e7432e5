import numpy as np
import pytest
from helpers import PROPERTY_SETS, assert_penrose, awkward_matrix, literal_optimum

import pyomo_ginv as ginv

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


def test_p1_with_a_few_tiny_rows():
    A = ginv.random_matrix(12, 8, 4, seed=0) * np.r_[1e-4, 1e-3, np.ones(10)][:, None]
    inverse = ginv.sparse_inverse(A, "P1")
    assert inverse.norm1 == pytest.approx(literal_optimum(A, "P1"), rel=1e-6)
    assert_penrose(A, inverse.H, "P1")
