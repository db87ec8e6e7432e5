"""Which dependent rows P1 should leave out.

With y' A = 0, leaving out row d adds y[j] / y[d] times the inverse's column for d to that for each
row j. So the best row has a large y[d] and a short column: on a network, the most central node.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from pyomo_ginv.linalg.arrays import Array, Sparse
from pyomo_ginv.linalg.gram import Gram
from pyomo_ginv.tolerances import EPS, ROUNDING

# Random solves, or sources of shortest paths, and how many are held at once.
CENTRALITY_SAMPLES, AT_ONCE = 128, 16


def centralities(
    A: Sparse, null: Array, row_sizes: Array, column_sizes: Array, lengths: Array | None
) -> Array:
    """Return, for each row of A, a weight that is large if the row is a good one to leave out.

    `null` is a basis of the left null space. The sizes are what A's rows and columns were divided
    by. `lengths` are those of `pseudoinverse_lengths`, if they are known already.
    """
    if null.shape[1] == 1 and (np.diff(A.indptr) == 2).all() and np.abs(null).min() > ROUNDING:
        y = np.abs(null[:, 0])
        lengths = y * _mean_distances(A, y, y / row_sizes, column_sizes)
    elif lengths is None:
        lengths = pseudoinverse_lengths(Gram(A), null)
    return 1 / np.maximum(lengths, EPS * lengths.max())


def _mean_distances(A: Sparse, y: Array, demands: Array, column_sizes: Array) -> Array:
    """With its rows times y, A is a network, and a node's cost is its distance from all others.

    Least squares would miss a short cut that few arcs make.
    """
    ends = A.indices.reshape(-1, 2).astype(np.int32)
    lengths = 1 / (np.abs(A.data[::2]) * y[ends[:, 0]] * column_sizes)
    order = np.argsort(lengths)
    ends, shortest = np.unique(ends[order], axis=0, return_index=True)
    graph = sp.csr_array((lengths[order][shortest], (ends[:, 0], ends[:, 1])), (len(y), len(y)))
    sources = np.random.default_rng(0).choice(len(y), CENTRALITY_SAMPLES, p=demands / demands.sum())
    chunks = np.split(sources, CENTRALITY_SAMPLES // AT_ONCE)
    return np.mean([dijkstra(graph, directed=False, indices=at).mean(axis=0) for at in chunks], 0)


def pseudoinverse_lengths(gram: Gram, null: Array) -> Array:
    """Estimate the relative 2-norms of the m columns of pinv(A), by random solves."""
    rng, squares = np.random.default_rng(0), np.zeros(len(null))
    for _ in range(CENTRALITY_SAMPLES // AT_ONCE):
        X = gram.solve(gram.A @ rng.standard_normal((gram.A.shape[1], AT_ONCE)))
        squares += ((X - null @ (null.T @ X)) ** 2).sum(axis=1)
    return np.sqrt(squares)
