"""Write the equations of a `StandardForm` as a sparse matrix."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.linalg.affine import AffineSet
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.subspace import echelon
from pyomo_ginv.native.duality.equations import Equations


def count_coefficients(equations: Equations) -> float:
    """Return an upper bound on the number of nonzeros in `equation_matrix`."""
    count = 0.0
    for space in equations.spaces:
        (n, m), k, banned = space.origin.shape, space.left.dimension, space.banned.dimension
        constrained = (
            k
            if space.constrained is None
            else space.constrained.dimension * (n - space.constrained.dimension + 1)
        )
        count += m * (n - k) * (k + 1) + banned * (m + constrained * (m - banned + 1))
        count += 0 if space.cuts is None else len(space.cuts) * n * m
    for at, _ in equations.penalized:
        count += equations.spaces[at].origin.size * equations.spaces[at].origin.shape[1]
    return count


def equation_matrix(equations: Equations) -> tuple[sp.csr_array, Array]:
    """Return (matrix, values) with independent rows, such that the equations are matrix @ x =
    values.
    """
    own = sp.csr_array((0, equations.unknowns - equations.entries))
    sets = sp.block_diag([*map(_normals, equations.spaces), own], "csr")
    links = [] if equations.rows is None else [equations.rows]
    for at, subspace in equations.penalized:
        n, m = equations.spaces[at].origin.shape
        entries = sp.eye_array(n * m, equations.unknowns, k=equations.places[at].start)
        links.append(sp.kron(sp.eye_array(n), subspace.project_rows(np.eye(m)), "csr") @ entries)
    count = equations.size - equations.unknowns
    on_links = sp.eye_array(sets.shape[0] + count, count, k=-sets.shape[0]) if count else None
    matrix = sp.vstack([sets, *links])
    matrix = sp.csr_array(matrix if on_links is None else sp.hstack([matrix, -on_links]))
    matrix.eliminate_zeros()
    return matrix, np.r_[
        sets @ equations.move_to_origin(np.zeros(equations.unknowns)), np.zeros(count)
    ]


def _normals(space: AffineSet) -> sp.csr_array:
    (n, m), form = space.origin.shape, echelon(space.left.complement.basis)
    # Given the first equations, the rows of H off their pivots settle the others.
    constrained = (
        np.eye(n)[form.others]
        if space.constrained is None
        else echelon(space.constrained.basis).rows
    )
    normals = [
        sp.kron(sp.csr_array(form.rows), sp.eye_array(m), "csr"),
        sp.kron(sp.csr_array(constrained), sp.csr_array(echelon(space.banned.basis).rows), "csr"),
    ]
    if space.cuts is not None:
        normals.append(sp.csr_array((space.left.basis @ space.cuts).reshape(-1, n * m)))
    return sp.csr_array(sp.vstack(normals))
