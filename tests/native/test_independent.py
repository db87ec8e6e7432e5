from dataclasses import replace

import numpy as np
import pytest
from by_linprog import by_linprog, problem_of, with_side

from pyomo_ginv.native.independent import join_blocks, separate_blocks
from pyomo_ginv.native.problem import Problem
from pyomo_ginv.native.solution import Verdict
from pyomo_ginv.status import Status


def two_blocks(A, rows=(), linear=None):
    blocks = [problem_of(each, costs=np.full(each.T.shape, 2)).block for each in (A, A[:5])]
    limits = np.ones(len(rows))
    return with_side(Problem(blocks), np.reshape(rows, (-1, 135)), limits, limits, linear)


def test_each_becomes_a_bare_array_and_the_weakest_verdict_holds(A):
    blocks = separate_blocks(two_blocks(A))
    assert [block.weights.costs.size for block in blocks] == [1, 1]
    verdicts = map(Verdict, (Status.OPTIMAL, Status.FEASIBLE))
    whole = join_blocks([replace(by_linprog(Problem([b])), verdict=next(verdicts)) for b in blocks])
    assert whole.status == "feasible"
    assert [H.shape for H in whole.point.entries] == [(9, 10), (9, 5)]


def test_multipliers_of_p2_go_with_their_block(A):
    slopes = np.ones(A.T.shape) @ (np.eye(10) - A @ np.linalg.pinv(A, 1e-10))
    first, second = separate_blocks(two_blocks(A, linear=np.r_[slopes.ravel(), np.zeros(45)]))
    assert np.array_equal(first.linear_costs, slopes) and second.linear_costs is None


@pytest.mark.parametrize("side", [{"rows": [np.ones(135)]}, {"linear": 1e-12 * np.eye(135)[0]}])
def test_a_row_or_any_other_slope_keeps_them_together(A, side):
    assert separate_blocks(two_blocks(A, **side)) is None
