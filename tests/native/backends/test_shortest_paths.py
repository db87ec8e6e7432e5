import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_penrose, grid_incidence, literal_optimum
from scipy.sparse.csgraph import shortest_path

import pyomo_ginv as ginv
from pyomo_ginv.factor import network as graphs
from pyomo_ginv.native.plan import network

BY_PATHS = "native (shortest paths)"
FORMS = [sp.csr_array, sp.csr_array.toarray]


def distances(A):
    return shortest_path(abs(A) @ abs(A).T, unweighted=True)


def incidence(arcs):
    nodes = np.eye(np.max(arcs) + 1)
    return np.transpose([nodes[tail] - nodes[head] for tail, head in arcs])


def random_network(seed, nodes=8):
    """Connected, with parallel arcs, and with scaled nodes and arcs of either sign."""
    rng = np.random.default_rng(seed)
    arcs = [(at, rng.integers(at)) for at in range(1, nodes)]
    arcs += [tuple(rng.choice(nodes, 2, replace=False)) for _ in range(6)] + [arcs[0][::-1]]
    return incidence(arcs) * rng.choice([-2, 1, 3], (nodes, 1)) * rng.choice([1, -2], len(arcs))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("properties", ["P13", "P123"])
def test_a_grid_has_a_tree_of_shortest_paths_for_each_node(form, properties):
    A = grid_incidence(16)
    inverse = ginv.sparse_inverse(form(sp.csr_array(A)), properties)
    assert inverse.norm1 == pytest.approx(distances(A).sum() / 256, rel=1e-12)
    assert (inverse.status, inverse.solver, inverse.nnz) == ("optimal", BY_PATHS, 256 * 255)
    assert inverse.gap < 1e-9
    assert_penrose(A.toarray(), inverse.H, properties)


def test_a_rooted_grid_has_one_tree():
    inverse = ginv.sparse_inverse(sp.csr_array(grid_incidence(70))[1:], "P13")
    assert (inverse.status, inverse.solver, inverse.gap) == ("optimal", BY_PATHS, 0)
    assert inverse.nnz == inverse.norm1 == 70 * 70 * 69  # the distances from a corner


@pytest.mark.parametrize("properties", ["P1", "P13", "P123", "P14", "P124", "P1 transposed"])
@pytest.mark.parametrize("dropped", [0, 1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_scaled_nodes_and_arcs_with_a_cost_for_each_arc(properties, dropped, seed):
    A, rng = random_network(seed)[dropped:], np.random.default_rng(seed)
    A = A[:, A.any(axis=0)]
    costs = rng.choice([1.0, 2.0, 7.0], (A.shape[1], 1)) * rng.uniform(1, 3, len(A) if seed else 1)
    if "4" in properties or "transposed" in properties:
        A, costs, properties = A.T, costs.T, properties.split()[0]
    inverse = ginv.sparse_inverse(A, properties, costs=costs, solver="native")
    assert (inverse.status, inverse.solver) == ("optimal", BY_PATHS)
    assert (costs * np.abs(inverse.H)).sum() == pytest.approx(literal_optimum(A, properties, costs))
    assert_penrose(A, inverse.H, properties)


@pytest.mark.parametrize("properties", ["P1", "P13", "P123"])
@pytest.mark.parametrize("dropped", [0, 1])
def test_arcs_that_are_free_or_forbidden(as_if_large, properties, dropped):
    A, costs = random_network(4)[dropped:], np.ones((14, 1))
    costs[[2, 9]], costs[[8, 13]] = 0, np.inf
    inverse = ginv.sparse_inverse(sp.csr_array(A), properties, costs=costs)
    assert inverse.status == "optimal" and not inverse.H[[8, 13]].any()
    paid = np.abs(inverse.H)[costs[:, 0] == 1].sum()
    assert paid == pytest.approx(literal_optimum(A, properties, costs))


def test_forbidden_arcs_that_cut_the_network():
    with pytest.raises(ginv.InputError, match="No P13 inverse fits"):
        ginv.sparse_inverse(incidence([(0, 1), (0, 1), (1, 2)]), "P13", costs=[[1], [1], [np.inf]])


@pytest.mark.parametrize("properties", ["P1", "P13", "P123", "P124"])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_node_or_an_arc_in_other_units(properties, axis, unit):
    A = grid_incidence(3).toarray()
    A.swapaxes(0, axis)[4] *= unit
    A = A.T if "4" in properties else A
    inverse = ginv.sparse_inverse(A, properties)
    assert (inverse.status, inverse.solver) == ("optimal", BY_PATHS)
    assert_penrose(A, inverse.H, properties, 1e-7)


@pytest.mark.parametrize("form", FORMS)
def test_p1_is_proved_at_the_best_root(form):
    A = sp.csr_array(grid_incidence(16))
    inverse = ginv.sparse_inverse(form(A), "P1")
    assert (inverse.status, inverse.solver, inverse.notes) == ("optimal", BY_PATHS, ())
    assert inverse.nnz == round(inverse.norm1) == distances(A).sum(axis=0).min()


def test_where_no_root_is_optimal_the_optimum_is_still_found():
    A = incidence([(i, 5 + k) for i in range(5) for k in range(5) if i != k])
    costs = np.r_[np.ones(5), np.full(5, 0.01)][None]
    best_root, optimum = (costs @ distances(A)).min(), literal_optimum(A, "P1", costs)
    inverse = ginv.sparse_inverse(A, "P1", costs=costs)
    assert optimum < 0.97 * best_root and inverse.status == "optimal"
    assert (costs * np.abs(inverse.H)).sum() == pytest.approx(optimum)


def test_a_root_from_a_sample_is_called_a_heuristic(monkeypatch):
    monkeypatch.setattr(graphs, "MOST_MEDIAN_WORK", 0)
    inverse = ginv.sparse_inverse(grid_incidence(40), "P1")
    assert inverse.status == "feasible" and "heuristic" in inverse.notes[0]
    assert 32_000 <= inverse.nnz <= 32_000 * 1.05


@pytest.mark.filterwarnings("ignore::pyomo_ginv.GinvWarning")
@pytest.mark.parametrize("form", FORMS)
def test_ties_that_are_broken_differently_still_give_p2(form, monkeypatch):
    monkeypatch.setattr(network, "_perturbed", lambda net, graph: net.graph(1.0))
    A = sp.csr_array(grid_incidence(16))
    assert_penrose(A.toarray(), ginv.sparse_inverse(form(A), solver="native").H, "P123", 1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_bounds_that_do_not_bind_leave_the_shortest_paths(form):
    A = sp.csr_array(grid_incidence(16))
    inverse = ginv.sparse_inverse(form(A), bounds=(-1, 1))
    assert (inverse.status, inverse.solver) == ("optimal", BY_PATHS)


@pytest.mark.parametrize("properties", ["P1", "P13", "P123"])
def test_bounds_that_bind_are_kept(as_if_large, properties):
    A = grid_incidence(3).toarray()
    inverse = ginv.sparse_inverse(sp.csr_array(A), properties, bounds=(-0.45, 0.45))
    assert np.abs(inverse.H).max() <= 0.45 and inverse.status == "optimal"
    optimum = literal_optimum(A, properties, bounds=(-0.45, 0.45))
    assert inverse.norm1 == pytest.approx(optimum, rel=1e-4)


def test_a_cost_for_each_entry_is_no_network_problem():
    A = grid_incidence(3).toarray()
    costs = np.random.default_rng(0).uniform(1, 3, A.T.shape)
    inverse = ginv.sparse_inverse(A, costs=costs)
    assert (costs * np.abs(inverse.H)).sum() == pytest.approx(literal_optimum(A, "P123", costs))


def test_arcs_that_lose_flow_around_a_cycle_are_no_network():
    A = grid_incidence(3).toarray()
    A[0, 0] *= 0.9
    inverse = ginv.sparse_inverse(A, "P13")
    assert inverse.solver != BY_PATHS and inverse.norm1 == pytest.approx(literal_optimum(A, "P13"))
