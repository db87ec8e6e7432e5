import numpy as np
from by_linprog import assert_optimal, problem_of, through, with_side
from helpers import literal_optimum

from pyomo_ginv.native.presolve.large_bounds import drop_large_bounds


def test_only_limits_far_from_the_origin_go(A):
    rows, limits = np.eye(90)[:3], ([-1e20, 0.5, 1e9], [1, 1e9, 1e9])
    (near,) = drop_large_bounds(with_side(problem_of(A), rows, *limits)).problems
    assert list(near.side_constraints.lower) == [-np.inf, 0.5, 1e9]
    assert list(near.side_constraints.upper) == [1, np.inf, 1e9]


def test_the_optimum_stays(A):
    problem = with_side(problem_of(A), np.eye(90)[:1], [-1e20], [1e20])
    assert_optimal(problem, through(drop_large_bounds(problem)), literal_optimum(A, "P13"))
    assert drop_large_bounds(with_side(problem, np.eye(90)[:1], [-9], [np.inf])) is None
