"""On a network, the P13 optimum has P2 once its ties are broken alike in every column.

Column j of a P13 inverse of an incidence matrix sends flow from node j to each node k, on a
shortest path. P2 asks that all these flows cancel. They do if the path from j to k is the reverse
of that from k to j, and a slight random tilt of the arcs' costs makes each path unique. Scaling the
rows or columns of A changes none of this.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.linalg.arrays import Array, Sparse
from pyomo_ginv.native.presolve.reduction import Reduction
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.solution import Solution
from pyomo_ginv.native.weights import Prices

# Of the gap, which the tilt uses up. It must stay far above simplex's tolerance to decide the ties.
TILT_SHARE, LARGEST_TILT = 0.5, 5e-5


def is_a_network(piece: Piece) -> bool:
    """Whether A is connected and has at most two entries in a column, and P123 is what is asked."""
    (m, _), prices = piece.factors.shape, piece.prices
    if piece.properties != "P123" or piece.factors.rank != m - 1 or piece.objective != "l1":
        return False
    if prices.restricts or prices.costs.shape[1] > 1 or piece.max_noise is not None:
        return False
    is_bundle = piece.is_sparse and piece.sparse.is_bundle
    return not is_bundle and bool(((piece.factors.A != 0).sum(axis=0) <= 2).all())


def as_shortest_paths(problem: Problem, gap: float) -> Reduction:
    piece, tilt = problem.piece, min(TILT_SHARE * gap, LARGEST_TILT)
    costs = piece.prices.costs * np.random.default_rng(0).uniform(1 - tilt, 1, (piece.shape[0], 1))

    def back(solution: Solution) -> Solution:
        """No cost was raised, so its multipliers and its bound hold for the true ones."""
        if solution.point is None:
            return solution
        return replace(solution.with_H(_with_p2(piece, solution.H)), is_approximate=True)

    paths = Problem([replace(piece, properties="P13", prices=Prices(costs), given_space=None)])
    return Reduction.to_one("network: P123 is P13, with ties broken alike", paths, back)


def _with_p2(piece: Piece, H: Array | Sparse) -> Array | Sparse:
    """Where two paths were too alike to tell apart, or time ran out, a few rows become dense."""
    if piece.is_sparse:
        null = piece.sparse.dependence.null_space(np.arange(piece.shape[1]))
    else:
        null = piece.svd.left_null_space.basis
    left = H @ null
    left[np.abs(left) < piece.zeroing_budget() / len(left) ** 0.5] = 0
    if not piece.is_sparse:
        return H - left @ null.T
    return sp.csr_array(H - sp.csr_array(left) @ sp.csr_array(null.T))
