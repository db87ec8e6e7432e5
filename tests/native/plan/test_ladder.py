"""What is tried next, and what the log says of it."""

import pytest
from helpers import literal_optimum

import pyomo_ginv as ginv
from pyomo_ginv.native.backends.interior import path as interior

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_ginv.GinvWarning")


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
