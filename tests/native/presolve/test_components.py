import numpy as np
import pytest
import scipy.linalg
from by_linprog import assert_optimal, problem_of, through
from helpers import PROPERTY_SETS, literal_optimum

import pyomo_ginv as ginv
from pyomo_ginv.native.certify import Certifier
from pyomo_ginv.native.presolve.components import split_components
from pyomo_ginv.native.presolve.reduction import Presolve
from pyomo_ginv.native.solution import Solution, Values

PARTS = [ginv.random_matrix(4, 5, 2, seed=0) + 1, 3 * np.outer([1, 2, 3], [1, -1]), [[2.0]]]
A = scipy.linalg.block_diag(*PARTS)[::-1]


@pytest.mark.parametrize("properties", PROPERTY_SETS)
def test_the_optimum_is_put_together(properties):
    reduction = split_components(problem := problem_of(A, properties))
    assert [each.block.shape for each in reduction.problems] == [(1, 1), (2, 3), (5, 4)]
    assert_optimal(problem, through(reduction), literal_optimum(A, properties))


def test_a_farkas_certificate_of_one_needs_no_solution_of_the_rest():
    problem = problem_of(A, bounds=(-0.4, 0.4))
    first = Solution("", farkas=Values([np.ones((1, 1))]))
    verdict = Certifier(problem, 1e-6).verdict(Presolve(problem, split_components).postsolve(first))
    assert (verdict.status, verdict.index) == ("infeasible", 0)


def test_a_connected_matrix_has_none():
    assert split_components(problem_of(PARTS[0])) is None
