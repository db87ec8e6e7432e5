"""The column route for a matrix that has been factored: which columns split off, and their LPs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse

from pyomo_ginv.linalg.affine import AffineSet, inverse_set
from pyomo_ginv.linalg.arrays import EPS, Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.parts import connected_parts, svd
from pyomo_ginv.linalg.subspace import Subspace, echelon, pivot_columns
from pyomo_ginv.native.answer import Answer
from pyomo_ginv.native.backends.simplex.blocks import Finished
from pyomo_ginv.native.backends.simplex.columns import ColumnProblem, Workers, solve_columns
from pyomo_ginv.native.backends.simplex.lp import TOLERANCE
from pyomo_ginv.native.duality.statement import SeemsInfeasible
from pyomo_ginv.native.prices import Prices

# A larger share of nonzeros is dense to a simplex solver, which then does better on echelon form.
SPARSE_SHARE = 0.15
# With more null vectors than this, sorting out what they couple costs more than it saves.
MOST_TIES = 500


def is_sparse(A: Array) -> bool:
    return bool(np.count_nonzero(A) <= SPARSE_SHARE * A.size)


@dataclass(frozen=True)
class Split:
    """The columns of H: on their own, in small coupled `groups`, and the `core` that is left."""

    singles: Array
    groups: list[tuple[Array, Array]]
    core: Array


def split_columns(factors: Factorization, properties: str, largest_group: float) -> Split:
    """P2 couples just the columns on which null(A') is nonzero."""
    m, null = factors.shape[0], factors.left_null_space
    if properties == "P13":
        return Split(np.arange(m), [], np.arange(0))
    coupled = ~null.untouched(factors.noise)
    groups = []
    if null.dimension <= MOST_TIES:
        ties = echelon(null.basis).rows
        ties[np.abs(ties) < factors.noise] = 0
        parts = connected_parts(ties * coupled)
        groups = [
            (js, ties[np.ix_(rows, js)])
            for rows, js in parts
            if len(js) <= min(largest_group, m / 4)
        ]
    grouped = np.concatenate([np.arange(0), *(columns for columns, _ in groups)])
    return Split(np.flatnonzero(~coupled), groups, np.setdiff1d(np.flatnonzero(coupled), grouped))


def core_set(factors: Factorization, core: Array) -> AffineSet:
    whole = inverse_set(factors, "P123")
    U, s, _ = svd(factors.least_squares_basis[core])
    # On the core, null(A') is what is orthogonal to the range there.
    return replace(
        whole, origin=whole.origin[:, core], banned=Subspace(U[:, s > 0.5], orthogonal=True)
    )


def column_problem(
    factors: Factorization, split: Split, prices: Prices, fewest: bool
) -> ColumnProblem:
    origin = inverse_set(factors, "P13").origin
    if is_sparse(factors.A):  # its own rows, less the dependent ones, which could contradict
        rows = _independent_rows(factors.U)
        matrix = scipy.sparse.csc_array(factors.scaled_A[rows])
        targets = factors.U[rows] @ factors.U.T if factors.row_units is None else matrix @ origin
        targets[np.abs(targets) < min(factors.noise, 1e-11)] = 0
    else:
        form = factors.row_echelon.rows
        matrix, targets = scipy.sparse.csc_array(form), form @ origin
        targets[np.abs(targets) < 10 * EPS * np.abs(targets).max()] = 0
    return ColumnProblem(
        matrix, scipy.sparse.csc_array(targets), prices, split.singles, split.groups, origin, fewest
    )


def solve_factored(problem: ColumnProblem, workers: Workers) -> tuple[Answer, Array]:
    """`solve_columns` with a dense H, and the multipliers of its entries."""
    dual = np.zeros((problem.matrix.shape[1], problem.targets.shape[1]))

    def take(block: Finished) -> None:
        slopes = problem.matrix.T @ block.Y.toarray() + block.coupled
        if block.is_conflict:
            conflict = slopes * (np.abs(slopes) > TOLERANCE * np.abs(slopes).max())
            raise SeemsInfeasible(conflict).within(dual.shape, (slice(None), block.columns))
        dual[:, block.columns] = slopes

    answer, left = solve_columns(problem, workers, take)
    return replace(answer, H=answer.H.toarray(), dual=dual), left


def _independent_rows(U: Array) -> Array:
    m, r = U.shape
    if m >= 2 * r:
        return np.sort(pivot_columns(U.T, r))
    return np.delete(np.arange(m), pivot_columns(Subspace(U, orthogonal=True).basis.T, m - r))
