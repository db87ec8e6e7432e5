"""On a network, the P13 optimum has P2 if equally short paths are chosen alike in every column.

Column j of a P13 inverse of an incidence matrix sends flow from node j to each node k, on a
shortest path. P2 asks that all these flows cancel. They do if the path from j to k is the reverse
of that from k to j, and a small random perturbation of the arcs' costs makes each path unique.
Scaling the rows or columns of A changes none of this.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.linalg.arrays import Array, Sparse
from pyomo_ginv.native.column_lps import ColumnGroups
from pyomo_ginv.native.presolve.reduction import Reduction
from pyomo_ginv.native.problem import Block, Problem
from pyomo_ginv.native.solution import Solution
from pyomo_ginv.native.weights import WeightsAndBounds

# The perturbation uses this share of the gap. It must far exceed simplex's tolerance to break ties.
PERTURBATION_SHARE, LARGEST_ARC_PERTURBATION = 0.5, 5e-5


def is_network(block: Block) -> bool:
    """Whether the block asks for P123 of a connected A with at most two entries in each column."""
    (m, _), weights = block.factors.shape, block.weights
    if block.properties != "P123" or block.factors.rank != m - 1 or block.objective != "l1":
        return False
    if weights.is_constrained or weights.costs.shape[1] > 1 or block.max_noise is not None:
        return False
    is_bundle = block.is_sparse and block.sparse.is_bundle
    return not is_bundle and bool(((block.factors.A != 0).sum(axis=0) <= 2).all())


def reduce_to_shortest_paths(problem: Problem, gap: float) -> Reduction:
    """Replace P123 by P13 with costs that are lowered by a random share of the gap."""
    block, perturbation = (
        problem.scaled_block,
        min(PERTURBATION_SHARE * gap, LARGEST_ARC_PERTURBATION),
    )
    costs = block.weights.costs * np.random.default_rng(0).uniform(
        1 - perturbation, 1, (block.shape[0], 1)
    )

    def postsolve(solution: Solution) -> Solution:
        """No cost was raised, so its multipliers and its bound hold for the true ones."""
        if solution.point is None:
            return solution
        return replace(solution.replace_H(_restore_p2(block, solution.H)), is_approximate=True)

    columns = None if block.is_sparse else ColumnGroups(np.arange(block.shape[1]))
    weights = WeightsAndBounds(costs)
    p13 = replace(block, properties="P13", weights=weights, given_space=None, columns=columns)
    return Reduction.single(
        "on a network, P123 is P13 with perturbed costs", Problem([p13]), postsolve
    )


def _restore_p2(block: Block, H: Array | Sparse) -> Array | Sparse:
    """Project on P2. That fills a few rows if two paths were too alike, or if time ran out."""
    if block.is_sparse:
        null = block.sparse.left_null.null_space(np.arange(block.shape[1]))
    else:
        null = block.svd.left_null_space.basis
    left = H @ null
    left[np.abs(left) < block.zeroing_budget() / len(left) ** 0.5] = 0
    if not block.is_sparse:
        return H - left @ null.T
    return sp.csr_array(H - sp.csr_array(left) @ sp.csr_array(null.T))
