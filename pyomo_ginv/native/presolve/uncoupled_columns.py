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
from pyomo_ginv.native.column_lps import ColumnGroups, Coupling
from pyomo_ginv.native.presolve.reduction import Reduction, assemble_dense
from pyomo_ginv.native.problem import Block, Problem
from pyomo_ginv.native.solution import COLUMNS, Solution

# With more null vectors than this, sorting out what they couple costs more than it saves.
MOST_TIES = 500


def split_dense_columns(
    problem: Problem, largest_group: float, largest_core: float
) -> Reduction | None:
    """The columns that are alone or in small groups; then, if any are left, that core."""
    block = problem.block
    if block.properties not in ("P13", "P123"):
        return None
    columns, core = ColumnGroups(np.arange(block.shape[1])), np.arange(0)
    if block.properties == "P123":
        columns, core = _split(block.svd, largest_group)
    if len(core) > largest_core:
        return None
    apart = Problem([replace(block, columns=columns)])
    reason = f"uncoupled columns: {len(columns.singles)} alone, {len(columns.groups)} groups"
    if not len(core):
        return Reduction.to_one(reason, apart)
    rest = replace(block, weights=block.weights.part(columns=core), given_space=_on(block, core))

    def back(solutions: Iterable[Solution]) -> Solution:
        whole = assemble_dense(block.shape, [(slice(None),), (slice(None), core)], solutions)
        return whole if whole.is_approximate else replace(whole, route=COLUMNS)

    return Reduction(f"{reason}, and a core of {len(core)}", [apart, Problem([rest])], back)


def _split(factors: Factorization, largest_group: float) -> tuple[ColumnGroups, Array]:
    null = factors.left_null_space
    coupled, groups, coupling = ~null.untouched(factors.roundoff), [], None
    if null.dimension <= MOST_TIES:
        null_basis = echelon(null.basis).rows
        null_basis[np.abs(null_basis) < factors.roundoff] = 0
        parts = connected_parts(null_basis * coupled)
        groups = [columns for _, columns in parts if len(columns) <= largest_group]
        coupling = Coupling(sp.eye_array(len(coupled), format="csr"), sp.csr_array(null_basis.T))
    core = np.setdiff1d(np.flatnonzero(coupled), np.concatenate([np.arange(0), *groups]))
    return ColumnGroups(np.flatnonzero(~coupled), groups, coupling=coupling), core


def _on(block: Block, core: Array) -> AffineSet:
    U, s, _ = svd(block.svd.least_squares_basis[core])
    # On the core, null(A') is what is orthogonal to the range there.
    banned = Subspace(U[:, s > 0.5], orthogonal=True)
    return replace(block.space, origin=block.space.origin[:, core], banned=banned)
