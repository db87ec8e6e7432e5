import numpy as np
import pytest
from by_linprog import assert_optimal, by_linprog, problem_of
from helpers import literal_optimum

from pyomo_ginv.native.plan.run import run_simplex_if_quicker
from pyomo_ginv.native.plan.settings import Settings
from pyomo_ginv.native.presolve.columns import split_dense_columns

B = np.random.default_rng(0).standard_normal((6, 9))
# Rows 0 and 6 are tied, and so are 1, 2, 3 and 7.
A = np.vstack([B, 2 * B[0], B[1:4].sum(axis=0)])


def test_what_p2_ties_is_sorted_by_size():
    apart, core = split_dense_columns(
        problem_of(A, "P123"), largest_group=2, most_coupled=4
    ).problems
    (group,), null_basis = apart.block.columns.groups, apart.block.columns.coupling.null_basis
    assert list(apart.block.columns.singles) == [4, 5] and list(group) == [0, 6]
    assert (
        np.allclose(null_basis[group].T @ A[group], 0)
        and null_basis[group].nnz == 2
        and core.block.shape == (9, 4)
    )


def test_the_core_is_solved_by_itself_and_put_back():
    costs = np.random.default_rng(1).uniform(0.5, 2, A.T.shape)
    reduction = split_dense_columns(problem := problem_of(A, "P123", costs), 2, 4)
    apart, core = map(by_linprog, reduction.problems)
    for values in (apart.H, apart.dual):
        values[:, [1, 2, 3, 7]] = np.nan
    assert_optimal(problem, reduction.postsolve([apart, core]), literal_optimum(A, "P123", costs))


def test_p13_has_no_core_and_a_large_one_is_not_worth_it():
    (apart,) = split_dense_columns(problem_of(A, "P13"), 0, 0).problems
    assert len(apart.block.columns.singles) == 8
    assert (
        split_dense_columns(problem_of(A, "P123"), 2, 3)
        is split_dense_columns(problem_of(A, "P1"), 9, 9)
        is None
    )


@pytest.mark.parametrize("least", [-np.inf, 1e-20])
@pytest.mark.parametrize("seed", range(5))
def test_simplex_solves_the_coupled_columns_without_the_others(seed, least):
    """A has zeros and as many null vectors as its rank. The bound makes entries like roundoff."""
    rng = np.random.default_rng(seed)
    independent = np.c_[np.eye(4), rng.integers(-2, 3, (4, 5))]
    A = np.vstack([independent, rng.integers(1, 4, (4, 2)) @ independent[:2]])
    lower = np.where(np.arange(9)[:, None] == 8, least, -np.inf)
    problem = problem_of(A, "P123", bounds=(lower, np.inf))
    reduction = split_dense_columns(problem, largest_group=1, most_coupled=6)
    apart, coupled = reduction.problems
    assert coupled.block.shape == (9, 6)
    found = run_simplex_if_quicker(coupled.scaled_block, Settings(), 1e9)
    expected = literal_optimum(A, "P123", bounds=(lower, np.inf))
    assert_optimal(problem, reduction.postsolve([by_linprog(apart), found]), expected)
