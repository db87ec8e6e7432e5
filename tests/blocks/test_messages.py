"""What a block says of its answer, and of what went wrong."""

import numpy as np
import pytest
from helpers import assert_penrose, filter_bank, model_of, solve

import pyomo_ginv as ginv


@pytest.mark.parametrize("solver", ["ginv", "clarabel"])
@pytest.mark.parametrize(
    "A",
    [
        ginv.random_matrix(8, 12, rank=3, seed=1),
        ginv.random_matrix(8, 12, rank=3, seed=1) * 100,
        ginv.random_matrix(20, 40, rank=6, seed=2),
        filter_bank()[:8, :40],
    ],
)
def test_an_interior_point_leaves_no_dust(A, solver):
    m, expected = model_of(A, "P123"), ginv.sparse_inverse(A, objective="l21")
    m.cost.set_value(m.g.norm21)
    inverse = solve(m, solver).g.inverse()
    assert np.array_equal(inverse.H != 0, expected.H != 0)
    assert np.abs(inverse.H - m.g.value()).max() < 1e-5 * np.abs(inverse.H).max()
    assert_penrose(A, inverse.H, "P123")


def test_small_entries_that_are_real_stay():
    A = np.eye(9) + np.eye(9, k=1) / 8
    assert np.allclose(solve(model_of(A)).g.inverse().H, np.linalg.inv(A), rtol=1e-6, atol=0)
