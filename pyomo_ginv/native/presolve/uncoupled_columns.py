"""P13 is one LP for each column of H. P2 couples just the columns on which null(A') is nonzero."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.linalg.affine import AffineSet
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.parts import connected_parts, svd
from pyomo_ginv.linalg.subspace import Subspace, echelon
from pyomo_ginv.native.column_lps import Columns, Coupling
from pyomo_ginv.native.presolve.reduction import Reduction, assembled
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.solution import COLUMNS, Solution

# With more null vectors than this, sorting out what they couple costs more than it saves.
MOST_TIES = 500


def by_columns(problem: Problem, largest_group: float, largest_core: float) -> Reduction | None:
    """The columns that are alone or in small groups; then, if any are left, that core."""
    piece = problem.piece
    if piece.properties not in ("P13", "P123"):
        return None
    columns, core = Columns(np.arange(piece.shape[1])), np.arange(0)
    if piece.properties == "P123":
        columns, core = _split(piece.svd, largest_group)
    if len(core) > largest_core:
        return None
    apart = Problem([replace(piece, columns=columns)])
    reason = f"uncoupled columns: {len(columns.singles)} alone, {len(columns.groups)} groups"
    if not len(core):
        return Reduction.to_one(reason, apart)
    rest = replace(piece, prices=piece.prices.part(columns=core), given_space=_on(piece, core))

    def back(solutions: Iterable[Solution]) -> Solution:
        whole = assembled(piece.shape, [(slice(None),), (slice(None), core)], solutions)
        return whole if whole.is_approximate else replace(whole, route=COLUMNS)

    return Reduction(f"{reason}, and a core of {len(core)}", [apart, Problem([rest])], back)


def _split(factors: Factorization, largest_group: float) -> tuple[Columns, Array]:
    null = factors.left_null_space
    coupled, groups, coupling = ~null.untouched(factors.noise), [], None
    if null.dimension <= MOST_TIES:
        ties = echelon(null.basis).rows
        ties[np.abs(ties) < factors.noise] = 0
        parts = connected_parts(ties * coupled)
        groups = [columns for _, columns in parts if len(columns) <= largest_group]
        coupling = Coupling(sp.eye_array(len(coupled), format="csr"), sp.csr_array(ties.T))
    core = np.setdiff1d(np.flatnonzero(coupled), np.concatenate([np.arange(0), *groups]))
    return Columns(np.flatnonzero(~coupled), groups, coupling=coupling), core


def _on(piece: Piece, core: Array) -> AffineSet:
    U, s, _ = svd(piece.svd.least_squares_basis[core])
    # On the core, null(A') is what is orthogonal to the range there.
    banned = Subspace(U[:, s > 0.5], orthogonal=True)
    return replace(piece.space, origin=piece.space.origin[:, core], banned=banned)
