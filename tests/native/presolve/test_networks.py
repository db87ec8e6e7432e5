import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_penrose, grid_incidence, literal_optimum
from scipy.sparse.csgraph import shortest_path

import pyomo_ginv as ginv
from pyomo_ginv.native.presolve import networks

BY_COLUMNS = {"solver_options": {"route": "columns"}}


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray])
def test_p123_of_a_grid_is_a_tree_of_shortest_paths_for_each_node(form):
    A = sp.csr_array(grid_incidence(12))
    inverse, nodes = ginv.sparse_inverse(form(A)), A.shape[0]
    distances = shortest_path(abs(A) @ abs(A).T, unweighted=True)
    assert inverse.norm1 == pytest.approx(distances.sum() / nodes, rel=1e-9)
    assert inverse.status == "optimal" and inverse.nnz <= 1.01 * nodes * (nodes - 1)
    assert inverse.lower_bound <= inverse.norm1 and inverse.gap <= 1e-4
    assert_penrose(A.toarray(), inverse.H, "P123")


@pytest.mark.parametrize("properties", ["P123", "P124"])
def test_with_scaled_nodes_and_arcs_and_a_cost_for_each_arc(properties):
    rng = np.random.default_rng(0)
    A = grid_incidence(3).toarray() * rng.choice([-2, 1, 3], (9, 1)) * rng.choice([1, 2], 12)
    costs = rng.choice([1.0, 2.0], (12, 1))
    A, costs = (A.T, costs.T) if properties == "P124" else (A, costs)
    inverse = ginv.sparse_inverse(A, properties, costs=costs, **BY_COLUMNS)
    assert inverse.solver == "native (columns)" and inverse.status == "optimal"
    assert (costs * np.abs(inverse.H)).sum() == pytest.approx(literal_optimum(A, properties, costs))
    assert_penrose(A, inverse.H, properties)


@pytest.mark.filterwarnings("ignore::pyomo_ginv.GinvWarning")
@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray])
def test_ties_that_are_broken_differently_still_give_p2(form, monkeypatch):
    monkeypatch.setattr(networks, "LARGEST_ARC_PERTURBATION", 0)
    A = sp.csr_array(grid_incidence(12))
    assert_penrose(A.toarray(), ginv.sparse_inverse(form(A), solver="native").H, "P123", 1e-6)


def test_a_cost_for_each_entry_is_no_network_problem():
    A = grid_incidence(3).toarray()
    costs = np.random.default_rng(0).uniform(1, 3, A.T.shape)
    inverse = ginv.sparse_inverse(A, costs=costs, **BY_COLUMNS)
    assert (costs * np.abs(inverse.H)).sum() == pytest.approx(literal_optimum(A, "P123", costs))
