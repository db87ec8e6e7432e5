"""Tied optima come back as a sparse vertex."""

import numpy as np
import pytest
from helpers import column_optima, grid_incidence

import pyomo_ginv as ginv
from pyomo_ginv.methods.cutting_plane_random import Shuffled

SPLITTING = {"solver_options": {"route": "splitting"}}


pytestmark = pytest.mark.filterwarnings("ignore::pyomo_ginv.GinvWarning")


@pytest.mark.parametrize("options", [{}, SPLITTING])
def test_tied_optima_come_back_sparse(options):
    half = np.random.default_rng(0).standard_normal((7, 3))
    inverse = ginv.sparse_inverse(np.hstack([half, -half, half]), **options)
    assert len(inverse.support) == 3 and inverse.nnz == 21


def test_a_tie_without_equal_columns_ends_at_a_vertex():
    # The middle column is the mean of the others, so it ties with them.
    inverse = ginv.sparse_inverse([[2, 1, 0], [0, 1, 2], [2, 2, 2]], "P13")
    assert np.count_nonzero(inverse.H, axis=0).max() <= 2


def test_a_near_tie_is_certified_by_an_earlier_point():
    """The sixth LP has a multiplier 1e-7 from its bound, which the last steps push across."""
    A = ginv.random_matrix(50, 50, 25, seed=12)
    run = ginv.tradeoff(A, "cutting-plane", order=Shuffled(12, 10))
    assert run.converged
    assert run.iterates[-1].norm1 == pytest.approx(ginv.sparse_inverse(A).norm1, rel=1e-6)


@pytest.mark.parametrize("route", ["interior-point", "splitting", "columns"])
def test_every_route_leaves_the_middle_of_a_face(route):
    A = grid_incidence(6).toarray()
    inverse, expected = (
        ginv.sparse_inverse(A, "P13", solver_options={"route": route}),
        column_optima(A),
    )
    assert route in inverse.solver and inverse.norm1 == pytest.approx(
        np.abs(expected).sum(), rel=1e-4
    )
    assert inverse.nnz <= 1.03 * np.count_nonzero(expected.round(10))


def test_costs_over_twelve_orders_of_magnitude_still_give_a_vertex():
    A = ginv.random_matrix(50, 50, rank=25, seed=0)
    costs = 10 ** np.random.default_rng(4).uniform(-6, 6, A.T.shape)
    found = ginv.sparse_inverse(A, "P13", costs=costs)
    assert found.status == "optimal"
    assert np.count_nonzero(found.H, axis=0).max() <= 25  # a basis has as many entries as the rank
