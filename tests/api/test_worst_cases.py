"""Ordinary matrices on which a route is apt to stall, or to stop short of a vertex."""

import numpy as np
import pytest
from helpers import assert_penrose, literal_optimum

import pyomo_ginv as ginv

INTERIOR = {"solver_options": {"route": "interior-point"}}


def design(rows, levels, seed, income=False):
    rng = np.random.default_rng(seed)
    dummies = [np.eye(count)[rng.integers(count, size=rows)] for count in levels]
    return np.hstack([np.ones((rows, 1)), *dummies, rng.integers(2e4, 9e5, (rows, int(income)))])


@pytest.mark.parametrize("seed", range(4))
def test_p1_with_a_column_in_other_units_ends_at_a_vertex(seed):
    A = design(60, (6, 5, 4), seed, income=True)
    inverse = ginv.sparse_inverse(A, "P1", **INTERIOR)
    assert inverse.status == "optimal" and inverse.gap < 1e-7 and inverse.nnz <= 14**2
    assert_penrose(A, inverse.H, "P1")


@pytest.mark.parametrize("seed", range(4))
def test_p1_with_costs_ends_at_a_vertex(seed):
    rng = np.random.default_rng(seed)
    A, costs = ginv.random_matrix(30, 14, rank=6, seed=seed), rng.lognormal(0, 1, (14, 30))
    inverse = ginv.sparse_inverse(A, "P1", costs=costs, **INTERIOR)
    assert inverse.status == "optimal" and inverse.gap < 1e-9 and inverse.nnz == 6**2
    assert (costs * np.abs(inverse.H)).sum() == pytest.approx(literal_optimum(A, "P1", costs))
