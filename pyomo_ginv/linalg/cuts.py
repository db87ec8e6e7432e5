"""The single equations of linear P2, (H A pinv(A) - H)[i, j] = 0, as cutting planes."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from pyomo_ginv.errors import InputError
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.inputs import Array
from pyomo_ginv.linalg.measures import scaled_violation
from pyomo_ginv.options import one_of

Cut = tuple[int, int]
Order = str | Sequence[Cut] | Callable[[int, int], Any]
ORDERS = ("columns", "rows", "most-violated")


def violated_cuts(
    factors: Factorization,
    H: Array,
    max_cuts: int | None,
    order: Order,
    tol: float,
    present: Collection[Cut],
) -> list[Cut]:
    """The first violated equations that are not `present`; by default 1% of all of them."""
    violation = scaled_violation(factors, H)
    for cut in present:
        violation[cut] = 0
    positions = _positions(order, violation)
    positions = positions[violation.ravel()[positions] > tol]
    chosen = positions[: max_cuts or max(1, H.size // 100)]
    return [divmod(int(position), H.shape[1]) for position in chosen]


def _positions(order: Order, violation: Array) -> Array:
    if isinstance(order, str):
        if one_of("order", order, ORDERS) == "most-violated":
            return np.argsort(-violation.ravel(), kind="stable")
        grid = np.arange(violation.size).reshape(violation.shape)
        return (grid.T if order == "columns" else grid).ravel()
    try:
        pairs = np.asarray(order(*violation.shape) if callable(order) else order)
        positions = np.ravel_multi_index(tuple(pairs.T), violation.shape)
        return np.asarray(positions[np.sort(np.unique(positions, return_index=True)[1])])
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"order must be one of {', '.join(ORDERS)}, or (i, j) positions in H, counted from 0 "
            f"and within its shape {violation.shape}."
        ) from error


def projector_columns(basis: Array, indices: Any) -> Array:
    """Columns of I - basis basis', without forming the matrix."""
    columns = -basis @ basis[indices].T
    columns[indices, np.arange(len(indices))] += 1
    return columns


def independent_cuts(
    factors: Factorization, present: Sequence[Cut], new: Sequence[Cut]
) -> list[Cut]:
    """The `new` cuts that P1, P3 and the cuts before them do not already imply."""
    rows, columns = np.array([*present, *new]).T
    gram = projector_columns(factors.V, rows)[rows] * projector_columns(factors.U, columns)[columns]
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
