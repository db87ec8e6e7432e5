"""The connected components of a matrix, and an SVD that keeps them apart."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from pyomo_ginv.linalg.arrays import Array

Part = tuple[Array, Array]
"""The rows and the columns of one diagonal block."""
# In most matrices so few steps lead from one row to all others, which spares building the graph.
NEARBY_STEPS = 6


def connected_parts(values: Array) -> list[Part]:
    """The diagonal blocks that permutations can reveal. Zero rows and columns are in none."""
    filled = values != 0
    rows, columns = np.flatnonzero(filled.any(axis=1)), np.flatnonzero(filled.any(axis=0))
    if not len(rows):
        return []
    reached = rows[:1]
    for _ in range(NEARBY_STEPS):
        reached = np.flatnonzero(filled[:, filled[reached].any(axis=0)].any(axis=1))
        if len(reached) == len(rows):
            return [(rows, columns)]
    (m, n), (i, j) = values.shape, np.nonzero(filled)
    starts = np.searchsorted(i, np.arange(m + n + 1)).astype(np.int32)  # quicker than from pairs
    graph = scipy.sparse.csr_array(
        (np.ones(len(i)), (m + j).astype(np.int32), starts), (m + n,) * 2
    )
    owners = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    return list(
        zip(grouped(rows, owners[rows]), grouped(columns, owners[m + columns]), strict=True)
    )


def grouped(items: Array, owners: Array) -> list[Array]:
    order = np.argsort(owners, kind="stable")
    return np.split(items[order], np.flatnonzero(np.diff(owners[order])) + 1)


def svd_by_parts(values: Array) -> tuple[Array, Array, Array]:
    """U, s and V, where each singular vector is exactly zero outside its own part."""
    (m, n), parts = values.shape, connected_parts(values)
    if len(parts) == 1 and (len(parts[0][0]), len(parts[0][1])) == (m, n):
        U, s, Vt = svd(values)
        return U, s, Vt.T
    U, s, V = np.zeros((m, min(m, n))), np.zeros(min(m, n)), np.zeros((n, min(m, n)))
    end = 0
    for rows, columns in parts:
        start, end = end, end + min(len(rows), len(columns))
        U[rows, start:end], s[start:end], Vt = svd(values[np.ix_(rows, columns)])
        V[columns, start:end] = Vt.T
    order = np.argsort(-s, kind="stable")
    return U[:, order], s[order], V[:, order]


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        U, s, Vt = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # the fast driver occasionally fails to converge
        U, s, Vt = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return U, s, Vt
