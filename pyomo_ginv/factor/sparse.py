"""Prove by a sparse LU that a sparse matrix has full rank, without any dense array."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import LinearOperator, SuperLU, onenormest, splu

from pyomo_ginv.factor.rank import noise_warning
from pyomo_ginv.factor.spectrum import noise_columns
from pyomo_ginv.io.objects import Matrix
from pyomo_ginv.linalg.arrays import Array, Labels, Sparse
from pyomo_ginv.linalg.sparse_measures import column_peaks
from pyomo_ginv.linalg.units import spread

# With a worse basis the rank is in doubt, and only an SVD can settle it.
WORST_CONDITION = 1e9
# Columns of the basis's inverse are made this many entries at a time: 32 MB.
CHUNK_ENTRIES = 4_000_000

Chooser = Callable[[Sparse], Array | None]
"""Proposes as many independent columns as a matrix has rows."""


@dataclass(frozen=True, eq=False)
class Basis:
    """Independent `columns` of a matrix with `width` of them; `lu` is of them over `row_sizes`."""

    columns: Array
    width: int
    lu: SuperLU
    row_sizes: Array

    def right_inverse(self, wanted: Array) -> Sparse:
        """The `wanted` columns of the inverse on this basis, with zeros in the others."""
        m = len(self.columns)
        targets, H = sp.diags_array(1 / self.row_sizes).tocsc(), sp.csr_array((self.width, m))
        for chunk in np.array_split(wanted, -(-len(wanted) * m // CHUNK_ENTRIES)):
            solved = self.lu.solve(targets[:, chunk].toarray())
            i, j = np.nonzero(np.abs(solved) > 1e-15 * np.abs(solved).max(axis=0))
            H += sp.csr_array((solved[i, j], (self.columns[i], chunk[j])), shape=H.shape)
        return H


@dataclass(frozen=True, eq=False)
class SparseFactorization:
    """A sparse matrix of full rank. The names are those of `Factorization`.

    `basis` belongs to `scaled_A` or to its transpose, whichever is wide. `warning` is for the
    user, if these factors are used.
    """

    matrix: Matrix
    scaled_A: Sparse
    units: Array
    basis: Basis
    warning: str | None
    scale: float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.scaled_A.shape

    @property
    def rank(self) -> int:
        return min(self.shape)

    @property
    def rows(self) -> Labels | None:
        return self.matrix.rows

    @property
    def columns(self) -> Labels | None:
        return self.matrix.columns

    def transposed(self) -> SparseFactorization:
        return replace(
            self, matrix=self.matrix.transposed(), scaled_A=self.scaled_A.T, units=self.units.T
        )


def factorize_sparse(matrix: Matrix, choose: Chooser) -> SparseFactorization | None:
    """None if the rank is not clearly full. `choose` is asked unless a triangular basis serves."""
    m, n = matrix.values.shape
    wide = matrix.transposed() if m > n else matrix
    peaks = column_peaks(wide.values)
    noise = noise_columns(peaks, min(m, n), matrix.eps)
    units = np.where(peaks > 0, peaks, peaks.max() or 1)
    scaled = sp.csc_array(wide.values @ sp.diags_array(~noise / units))
    scaled.eliminate_zeros()
    if (basis := _find_basis(scaled, matrix.eps, choose)) is None:
        return None
    side = "row" if m > n else "column"
    warning = noise_warning(wide.columns, peaks, noise, side) if noise.any() else None
    factors = SparseFactorization(wide, scaled, units[:, None], basis, warning)
    return factors.transposed() if m > n else factors


def _find_basis(matrix: Sparse, eps: float, choose: Chooser) -> Basis | None:
    m, n = matrix.shape
    if structural_rank(sp.csr_matrix(matrix)) < m:
        return None
    sizes = abs(matrix).max(axis=1).toarray().ravel()
    even = sp.csc_array(sp.diags_array(1 / sizes) @ matrix)
    for chooser in (_triangular_columns, choose):
        if (columns := chooser(even)) is None:
            continue
        square = even[:, columns]
        try:
            lu = splu(sp.csc_matrix(square))
        except RuntimeError:  # exactly singular
            continue
        if _condition(square, lu) * spread(sizes) <= min(WORST_CONDITION, 0.1 / eps):
            return Basis(columns, n, lu, sizes)
    return None


def _condition(square: Sparse, lu: SuperLU) -> float:
    """In the 1-norm. With one trial vector the estimate is not random, so all runs decide alike."""
    inverse = LinearOperator(square.shape, lu.solve, lambda x: lu.solve(x, "T"), dtype=float)
    with np.errstate(all="ignore"):
        return float(onenormest(inverse, t=1) * abs(square).sum(axis=0).max())


def _triangular_columns(matrix: Sparse) -> Array | None:
    """Take columns with one entry among the rows not yet covered, breadth first."""
    by_row, (m, _) = matrix.tocsr(), matrix.shape
    open_rows = np.diff(matrix.indptr)
    queue, covering = deque(np.flatnonzero(open_rows == 1).tolist()), np.full(m, -1)
    while queue:
        if open_rows[column := queue.popleft()] != 1:
            continue
        rows = matrix.indices[matrix.indptr[column] : matrix.indptr[column + 1]]
        covering[row := rows[covering[rows] < 0][0]] = column
        touched = by_row.indices[by_row.indptr[row] : by_row.indptr[row + 1]]
        open_rows[touched] -= 1
        queue.extend(touched[open_rows[touched] == 1].tolist())
    return covering if (covering >= 0).all() else None
