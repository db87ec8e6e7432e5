"""The single equations of linear P2, (H A pinv(A) - H)[i, j] = 0, as cutting planes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization

Cut = tuple[int, int]
Order = str | Sequence[Cut] | Callable[[int, int], ArrayLike]


def projector_columns(basis: Array, indices: Array | Sequence[int]) -> Array:
    """Columns of I - basis basis', without forming the matrix."""
    columns = -basis @ basis[indices].T
    columns[indices, np.arange(len(indices))] += 1
    return columns


def independent_cuts(
    factors: Factorization, present: Sequence[Cut], new: Sequence[Cut]
) -> list[Cut]:
    """Return those `new` cuts that P1, P3 and the cuts before them do not already imply."""
    rows, columns = np.array([*present, *new]).T
    gram = projector_columns(factors.V, rows)[rows]
    gram *= projector_columns(factors.p2_basis, columns)[columns]
    # A Cholesky factorization that passes over the dependent rows.
    factor = np.zeros_like(gram)
    independent = []
    for at, cut in enumerate([*present, *new]):
        remainder = gram[at:, at] - factor[at:, :at] @ factor[at, :at]
        if remainder[0] > 1e-13:
            factor[at:, at] = remainder / np.sqrt(remainder[0])
            if at >= len(present):
                independent.append(cut)
    return independent
