import numpy as np
from by_linprog import problem_of, through
from helpers import assert_penrose

from pyomo_ginv.native.presolve.zero_cost_entries import solve_on_zero_cost_entries
from pyomo_ginv.runtime.deadline import NEVER


def test_enough_free_rows_make_an_inverse(A):
    problem = problem_of(A, "P123", 1.0 * (np.arange(9) < 2)[:, None])
    H = problem.block.factors.unscale_inverse(
        through(solve_on_zero_cost_entries(problem, 1e-7, NEVER)).H
    )
    assert not H[:2].any()
    assert_penrose(A, H, "P123")


def test_too_few_do_not(A):
    assert (
        solve_on_zero_cost_entries(
            problem_of(A, "P123", 1.0 * (np.arange(9) < 6)[:, None]), 1e-7, NEVER
        )
        is None
    )
