"""Describe the inverses that satisfy some cuts so that the Newton step keeps its structure."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_ginv.limits import require_newton_size
from pyomo_ginv.linalg.affine import AffineSet, inverse_set
from pyomo_ginv.linalg.cuts import Cut, projector_columns
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.inputs import Array
from pyomo_ginv.linalg.subspace import Subspace, span


def with_cuts(factors: Factorization, space: AffineSet, cuts: Sequence[Cut]) -> AffineSet:
    """Cuts that settle whole columns, or whole rows, of the violation form one product."""
    if not cuts:
        return space
    rows, columns = np.array(cuts).T
    V = space.left.basis
    left, right = V[rows], projector_columns(factors.U, columns).T
    loose = np.ones(len(cuts), dtype=bool)
    if space.banned.dimension == 0:
        width = factors.left_null_space.dimension
        by_column = _in_full_groups(columns, left, V.shape[1])
        by_row = _in_full_groups(rows, right, width)
        if by_row.sum() > by_column.sum():
            tied = Subspace(V @ span(V[np.unique(rows[by_row])].T))
            space, loose = replace(space, banned=factors.left_null_space, tied=tied), ~by_row
        else:
            banned = Subspace(span(projector_columns(factors.U, np.unique(columns[by_column]))))
            space, loose = replace(space, banned=banned), ~by_column
    if loose.any():
        require_newton_size(int(loose.sum()) * V.shape[1] * right.shape[1])
        normals = space.project_coordinates(left[loose, :, None] * right[loose, None, :])
        basis = span(normals.reshape(len(normals), -1).T).T.reshape(-1, *normals.shape[1:])
        if len(basis):
            # Normalizing a nearly implied cut magnifies its rounding, so project once more.
            cleaned = space.project_coordinates(basis).reshape(len(basis), -1)
            space = replace(space, cuts=np.linalg.qr(cleaned.T)[0].T.reshape(basis.shape))
    reflexive = inverse_set(factors, "P123")
    return reflexive if space.dimension <= reflexive.dimension else space


def _in_full_groups(groups: Array, vectors: Array, dimension: int) -> Array:
    """Mark the cuts of each group whose vectors span all `dimension` directions."""
    marked = np.zeros(len(groups), dtype=bool)
    for group in np.unique(groups):
        members = groups == group
        if members.sum() >= dimension and span(vectors[members].T).shape[1] >= dimension:
            marked |= members
    return marked
