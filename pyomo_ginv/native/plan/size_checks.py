"""Refuse a sparse A whose H will not fit, before any LP: on a dense solution those take minutes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.factor.basis import Basis
from pyomo_ginv.factor.components import sparse_ways
from pyomo_ginv.factor.dependence import of_a_large_matrix
from pyomo_ginv.linalg.affine import TRANSPOSES
from pyomo_ginv.linalg.arrays import peaks_along
from pyomo_ginv.linalg.sparse_measures import with_even_rows
from pyomo_ginv.native.backends.simplex.lp import TOLERANCE
from pyomo_ginv.native.column_lps import ColumnLPs
from pyomo_ginv.native.plan import choice
from pyomo_ginv.native.presolve.dependent_rows import core_of
from pyomo_ginv.native.presolve.transposition import goes_transposed
from pyomo_ginv.native.problem import Piece
from pyomo_ginv.runtime.deadline import Deadline
from pyomo_ginv.runtime.memory import BYTES_PER_NONZERO, fits_sparse, require_nonzeros, too_large
from pyomo_ginv.tolerances import EPS

# With no more spare columns than this, one basis shows about how dense every vertex is.
FEW_SPARE = 16
SAMPLED_COLUMNS = 9
# For each entry that P3 fills: finding it, and checking it twice. Half is checking.
FILLED_ENTRY_SECONDS = 5e-7


def require_room_if_square(lps: ColumnLPs, deadline: Deadline) -> None:
    """As a Laplacian nearly is. Each spare column may be a short cut, so it divides the count."""
    (rank, n), width = lps.matrix.shape, len(lps.columns)
    if n - rank > FEW_SPARE or fits_sparse(rank * width):
        return
    sample = np.linspace(0, width - 1, SAMPLED_COLUMNS + 2).astype(int)[1:-1]
    matrix, targets = with_even_rows(lps.matrix, lps.targets[:, sample])
    columns = np.arange(n)
    if n > rank:
        found = of_a_large_matrix(sp.csr_array(matrix.T), EPS, FEW_SPARE, deadline)
        if found is None or len(columns := found.independent) != rank:
            return
    if (basis := Basis.of(matrix, columns)) is not None:
        X = abs(sp.hstack(list(basis.solutions(targets)), "csc"))
        counts = (X.toarray() > TOLERANCE * peaks_along(X, 0)).sum(axis=0)
        require_nonzeros(np.median(counts) * width / (1 + n - rank), "even a P1 inverse of A")


def require_room(pieces: Sequence[Piece], deadline: Deadline) -> float:
    """P3 fills the columns of H whose rows depend on each other. Return what time that takes."""
    sparse = [piece for piece in pieces if piece.is_sparse and piece.properties != "P1"]
    if not (entries := sum(map(_filled_entries, sparse))):
        return 0.0
    piece = max(sparse, key=_filled_entries)
    most, name = max(map(len, piece.sparse.dependence.groups)), piece.properties
    lines = "columns" if name in TRANSPOSES else "rows"
    if not fits_sparse(entries):
        cause = (
            f"H is too large: {most:,} {lines} of A depend on each other, so {name} makes H dense"
        )
        raise too_large(cause, entries * BYTES_PER_NONZERO, sparse_ways(piece.factors.shape, name))
    deadline.require_time_for(f"{name} makes H dense, which", entries * FILLED_ENTRY_SECONDS)
    return entries * FILLED_ENTRY_SECONDS


def _filled_entries(piece: Piece) -> int:
    length = piece.factors.shape[0 if goes_transposed(piece) else 1]
    core = len(core_of(piece, choice.SPARSE_GROUP))
    return max(length * core, sum(len(rows) ** 2 for rows in piece.sparse.dependence.groups))
