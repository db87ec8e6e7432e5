"""Multiply by H in whichever form is quickest."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse

from pyomo_ginv.linalg.arrays import Array

# A sparse product costs about this many times more for each entry than a dense one.
SPARSE_PENALTY = 25
# Scattering a row of the result costs about as much as this many products.
SCATTER_COST = 100


def quickest_product(H: Array, U: Array) -> Callable[[Array], Array]:
    """Choose among dense, sparse, nonzero rows only, and (H U) U' for a reflexive H."""
    (n, m), r = H.shape, U.shape[1]
    rows = np.flatnonzero(H.any(axis=1))
    kept = None if (n - len(rows)) * m < SCATTER_COST * n else rows
    block = H if kept is None else H[kept]
    chains: dict[float, list[Array]] = {block.size: [block]}
    if (cost := 1.2 * r * (m + len(block))) < block.size:
        thin = block @ U
        if (np.abs(thin @ U.T - block) <= 1e-13 * np.abs(block).max(axis=1)[:, None]).all():
            chains[cost] = [U.T, thin]
    if SPARSE_PENALTY * np.count_nonzero(H) < min(chains):
        return partial(_apply, [scipy.sparse.csr_array(H)], None, n)
    return partial(_apply, chains[min(chains)], kept, n)


def _apply(chain: list[Array], rows: Array | None, n: int, b: Array) -> Array:
    for factor in chain:
        b = factor @ b
    if rows is None:
        return b
    x = np.zeros((n, *b.shape[1:]))
    x[rows] = b
    return x
