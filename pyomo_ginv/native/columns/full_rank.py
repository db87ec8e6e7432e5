"""Right inverses of a sparse matrix of full row rank, without any dense array."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse.csgraph
import scipy.sparse.linalg

from pyomo_ginv.errors import SolverError, TimeLimitError, UndecidedError
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.units import spread
from pyomo_ginv.native.answer import Answer
from pyomo_ginv.native.backends.simplex.blocks import Finished
from pyomo_ginv.native.backends.simplex.columns import ColumnProblem, Workers, solve_columns
from pyomo_ginv.native.backends.simplex.lp import ColumnLP
from pyomo_ginv.native.certify import against_bound, has_no_column, right_inverse_bound
from pyomo_ginv.native.prices import NONE_ADMISSIBLE_YET, PLAIN, InadmissibleError, Prices
from pyomo_ginv.runtime import NEVER

# With a worse basis the rank is in doubt, and only an SVD can settle it.
WORST_CONDITION = 1e9
# Columns of the basis's inverse are made this many entries at a time: 32 MB.
CHUNK_ENTRIES = 4_000_000


@dataclass(frozen=True)
class Basis:
    """Independent columns, as many as the matrix has rows: the proof of its rank."""

    columns: Array
    solve: Callable[[Array], Array]


def find_basis(matrix: Any, eps: float) -> Basis | None:
    """None if the rows are dependent, or nearly so. The columns must be in equal units."""
    m = matrix.shape[0]
    if scipy.sparse.csgraph.structural_rank(scipy.sparse.csr_matrix(matrix)) < m:
        return None
    sizes = abs(matrix).max(axis=1).toarray().ravel()
    even = scipy.sparse.csc_array(scipy.sparse.diags_array(1 / sizes) @ matrix)
    for choose in (_triangular_columns, _simplex_columns):
        if (columns := choose(even)) is None:
            continue
        square = even[:, columns]
        try:
            lu = scipy.sparse.linalg.splu(scipy.sparse.csc_matrix(square))
        except RuntimeError:  # exactly singular
            continue
        if _condition(square, lu) * spread(sizes) <= min(WORST_CONDITION, 0.1 / eps):
            return Basis(columns, lambda B, lu=lu: lu.solve(B / sizes[:, None]))  # type: ignore[misc]
    return None


def _condition(square: Any, lu: Any) -> float:
    """By inverse iteration from a fixed start, so that every run decides alike."""
    x, growth = np.random.default_rng(0).standard_normal(square.shape[0]), 0.0
    with np.errstate(all="ignore"):
        for side in "NTNT":
            x = lu.solve(x / np.linalg.norm(x), side)
            growth = float(np.linalg.norm(x))
    return growth * float(abs(square).sum(axis=0).max()) if np.isfinite(growth) else np.inf


def _triangular_columns(matrix: Any) -> Array | None:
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


def _simplex_columns(matrix: Any) -> Array | None:
    """A random right-hand side is reached only by a full basis."""
    lp, b = ColumnLP(matrix, NEVER), np.random.default_rng(0).uniform(1, 2, matrix.shape[0])
    with suppress(SolverError), ThreadPoolExecutor(1) as own_thread:
        own_thread.submit(lp.solve, b, PLAIN).result()
        return columns if ((columns := lp.basic_columns()) >= 0).all() else None
    return None


def right_inverse(
    matrix: Any, basis: Basis, prices: Prices, workers: Workers, gap: float, fewest: bool
) -> Answer:
    m, n = matrix.shape
    identity = scipy.sparse.eye_array(m, format="csc")
    problem = ColumnProblem(matrix, identity, prices, np.arange(m), fewest=fewest)
    bounds = []

    def certify(block: Finished) -> None:
        if block.is_conflict:
            column = int(block.columns[0])
            if has_no_column(matrix, prices, column, block.Y.toarray()[:, 0]):
                raise InadmissibleError(column)
            raise UndecidedError.of("The engine", "Pass A as a dense array, or loosen the limits.")
        if not fewest:
            bounds.append(right_inverse_bound(matrix, prices, block.columns, block.H, block.Y, gap))

    answer, left = solve_columns(problem, workers, certify)
    if len(left) and prices.restricts:
        raise TimeLimitError(NONE_ADMISSIBLE_YET)
    pieces = [answer.H.tocoo()]
    for chunk in np.array_split(left, -(-len(left) * m // CHUNK_ENTRIES)) if len(left) else ():
        solved = basis.solve(identity[:, chunk].toarray())
        i, j = np.nonzero(np.abs(solved) > 1e-15 * np.abs(solved).max(axis=0))
        pieces.append(
            scipy.sparse.coo_array((solved[i, j], (basis.columns[i], chunk[j])), shape=(n, m))
        )
    data, rows, columns = (
        np.concatenate([getattr(p, name) for p in pieces]) for name in ("data", "row", "col")
    )
    H = scipy.sparse.csr_array((data, (rows, columns)), shape=(n, m))
    bound = None if fewest else math.fsum(bounds)
    return replace(answer, H=H, verdict=against_bound(prices.value(H), bound, gap))
