"""The columns of H where A stays sparse. Only those of rows that depend on each other are coupled.

With N the ties among the rows, P13 is A H = I - N pinv(N), on the independent rows alone. P123 adds
H N = 0. P1 asks only for A H B = B, where B spans the range of A. One way to meet that is a zero
column of H for each dependent row, which uncouples the others, but need not be the best.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.limits import dense_bytes, fits_dense, too_large
from pyomo_ginv.linalg.affine import AffineSet
from pyomo_ginv.linalg.arrays import Array, Sparse, divided
from pyomo_ginv.linalg.gram import Gram, RowSpace
from pyomo_ginv.linalg.parts import owners_of
from pyomo_ginv.linalg.sparse_measures import lengths_along, with_even_rows
from pyomo_ginv.linalg.subspace import Subspace
from pyomo_ginv.native.column_lps import Columns, Coupling
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.reductions.reduction import Reduction, assembled_sparsely


def core_of(piece: Piece, largest_group: float) -> Array:
    """The coupled columns that are too many for one LP."""
    is_coupled = piece.properties not in ("P13", "P14") and not piece.sparse.is_bundle
    groups = piece.sparse.dependence.groups if is_coupled else []
    return np.concatenate([np.arange(0), *(each for each in groups if len(each) > largest_group)])


def by_dependent_rows(problem: Problem, largest_group: float, largest_core: float) -> Reduction:
    """The columns that are alone or in small groups; then, if any are left, that core.

    Under P1, a core above `largest_core` is guessed at.
    """
    piece, (n, m) = problem.piece, problem.piece.shape
    dependence, core = piece.sparse.dependence, core_of(piece, largest_group)
    groups = [] if piece.properties == "P13" or piece.sparse.is_bundle else dependence.groups
    groups, guessed = [each for each in groups if len(each) <= largest_group], core[:0]
    if piece.properties == "P1" and len(core) > largest_core:
        core, guessed = guessed, core
    singles = np.delete(np.arange(m), np.concatenate([core, *groups]))
    if piece.sparse.is_bundle and piece.properties != "P13":
        groups = [np.flatnonzero(np.diff(dependence.ties.indptr))]
        singles = np.delete(singles, groups[0])
    columns = Columns(singles, groups, guessed=guessed, coupling=_coupling(piece))
    apart = Problem([replace(piece, columns=columns)])
    reason = f"dependent rows: {m - piece.factors.rank}, which leave {len(singles)} columns alone"
    if not len(core):
        return Reduction.to_one(reason, apart)
    rest = replace(piece, prices=piece.prices.part(columns=core), given_space=_on(piece, core))
    places = [(np.arange(n), np.arange(m)), (np.arange(n), core)]
    return Reduction(
        f"{reason}, and a core of {len(core)}",
        [apart, Problem([rest])],
        partial(assembled_sparsely, piece.shape, places),
    )


def _coupling(piece: Piece) -> Coupling:
    dependence, each = piece.sparse.dependence, sp.eye_array(piece.shape[1], format="csr")
    mixes, ties = each, each[:, :0]
    if piece.properties == "P1":
        mixes = _of_length_one(dependence.range_basis)
    elif piece.properties == "P123":
        mixes, ties = each[:, dependence.independent], _of_length_one(dependence.ties)
    return Coupling(
        mixes, ties, owners_of(piece.sparse.A)[::-1] if piece.sparse.is_bundle else None
    )


def _of_length_one(columns: Sparse) -> Sparse:
    return divided(columns, lengths_along(columns, 0)[None])


def _on(piece: Piece, core: Array) -> AffineSet:
    factors, n = piece.sparse, piece.shape[0]
    if not fits_dense(n * len(core)):  # P123 has been refused by now
        raise too_large(
            "The inverse on a choice of independent rows of A breaks the limits, and a search "
            f"among all inverses would hold {len(core):,} columns of H densely",
            dense_bytes(n * len(core)),
            "Loosen the bounds, or leave out rows that others imply.",
        )
    matrix, targets = with_even_rows(*factors.equations(symmetric=True))
    rows, ties = RowSpace.of(gram := Gram(matrix)), Subspace(factors.dependence.null_space(core))
    origin = np.ascontiguousarray(gram.least_norm(targets[:, core].toarray()))
    if piece.properties == "P123":
        return AffineSet(origin, rows.complement, ties, noise=factors.noise)
    return AffineSet(origin, Subspace.whole(n), ties.complement, tied=rows, noise=factors.noise)
