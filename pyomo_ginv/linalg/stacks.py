"""Stacks of P13 inverses, one for each rank, by their parts on null(A')."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_ginv.linalg.affine import inverse_set
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.subspace import Subspace


def transpose_stack(stack: Array) -> Array:
    """Transpose each matrix of a stack."""
    return stack.swapaxes(-1, -2)


class NullParts:
    """H = origin + V2 Y, and W is Y on null(A'), laid so that its shorter side is first.

    Each null space is used through its basis, unless that is the larger of two long sides.
    """

    def __init__(self, factors: Factorization, dtype: type) -> None:
        left, right = factors.null_space, factors.left_null_space
        self._upright = left.dimension <= right.dimension
        self._left = (Subspace(left.basis) if self._upright else left).astype(dtype)
        self._right = (right if self._upright else Subspace(right.basis)).astype(dtype)
        self.origin: Array = inverse_set(factors, "P13").origin.astype(dtype)

    def split(self, X: Array) -> tuple[Array, Array]:
        """Y and W of the nearest inverses."""
        left, right = self._left, self._right
        Y = left.project_columns(X) if left.orthogonal else left.vectors.T @ X
        W = right.project_rows(Y) if right.orthogonal else Y @ right.vectors
        return Y, W if self._upright else transpose_stack(W)

    def subtract(self, Y: Array, part: Array) -> Array:
        """V2 Y, less a part of its W. This overwrites Y."""
        part = part if self._upright else transpose_stack(part)
        Y -= part if self._right.orthogonal else part @ self._right.vectors.T
        return Y if self._left.orthogonal else self._left.vectors @ Y


def leading_mask(counts: Sequence[int]) -> Array:
    """Return a k x 1 x max(counts) mask that is 1 on the first `counts[i]` columns of matrix i."""
    return (np.arange(max(counts)) < np.array(counts)[:, None, None]).astype(np.float32)


def squared_norms(stack: Array) -> Array:
    """Return the squared Frobenius norm of each matrix in a stack of k, as a k x 1 x 1 array."""
    rows = stack.reshape(len(stack), 1, -1)
    return rows @ transpose_stack(rows)
