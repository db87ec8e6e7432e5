import numpy as np
import pytest
from by_linprog import problem_of, through, with_side

from pyomo_ginv.native.certify import Certifier
from pyomo_ginv.native.presolve.feasibility import drop_objective


@pytest.mark.parametrize(("most", "status"), [(0.9, "infeasible"), (1.1, "feasible")])
def test_the_least_violation_settles_feasibility(A, most, status):
    """H[0, 0] + x >= 1 and H[0, 0] + x <= most, at a cost that falls with x."""
    row, linear = np.eye(91)[0] + np.eye(91)[90], -np.eye(91)[90]
    problem = with_side(problem_of(A), [row, row], [1, -np.inf], [np.inf, most], linear)
    assert Certifier(problem, 1e-6).verdict(through(drop_objective(problem))).status == status
