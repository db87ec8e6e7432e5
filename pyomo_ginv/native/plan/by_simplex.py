"""Run the simplex back end on uncoupled columns, each in a window of costs of its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.errors import SolverError, TimeLimitError
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.backends.simplex.batches import Finished
from pyomo_ginv.native.backends.simplex.columns import Workers, solve_columns
from pyomo_ginv.native.backends.simplex.equations import column_lps
from pyomo_ginv.native.backends.simplex.lp import TOLERANCE, ColumnLP, Vertex
from pyomo_ginv.native.basic_inverses import sparse_stand_in, standing_in_seconds
from pyomo_ginv.native.certify import exact_gap
from pyomo_ginv.native.certify_sparse import SparseProof
from pyomo_ginv.native.column_lps import ColumnLPs
from pyomo_ginv.native.plan.settings import Settings, log
from pyomo_ginv.native.plan.size_checks import require_room_if_square
from pyomo_ginv.native.presolve.cost_scaling import (
    HIGH_CEILING,
    Window,
    at_right_level,
    mean_cost,
    middle_cost,
)
from pyomo_ginv.native.problem import Piece
from pyomo_ginv.native.solution import COLUMNS, Solution, Values
from pyomo_ginv.native.weights import NONE_ADMISSIBLE_YET, InadmissibleError, Prices


class WindowedLP(ColumnLP):
    """Each column starts from the level of the one before."""

    _level = 0.0
    _windowed: tuple[Prices, float, Prices] | None = None

    def solve(self, b: Array, prices: Prices, most_pivots: int | None = None) -> Vertex:
        as_it_is = super().solve
        if prices.is_plain:
            return as_it_is(b, prices, most_pivots)

        def at(level: float) -> Vertex:
            # The same object lets the LP see that its last basis may serve again.
            if self._windowed is None or self._windowed[:2] != (prices, level):
                costs = Window(level, HIGH_CEILING).costs(prices.costs)
                self._windowed, self._level = (prices, level, replace(prices, costs=costs)), level
            vertex = as_it_is(b, self._windowed[2], most_pivots)
            return replace(vertex, y=vertex.y * level)

        first = self._level or middle_cost(prices.costs)
        return at_right_level(at, lambda vertex: mean_cost(prices, vertex.x[:, None]), first)


class _Conflict(Exception):
    """Stops the other columns."""


def by_simplex(piece: Piece, settings: Settings, proof: SparseProof | None = None) -> Solution:
    """Columns that the time limit leaves unfinished get those of an inverse that is at hand."""
    log.debug("back end: %s, as simplex is the quickest way to them", COLUMNS)
    workers = Workers(settings.deadline, settings.executor, settings.report)
    if proof is not None:
        return _kept_sparse(piece, workers, settings.gap, proof)
    dual = np.zeros(piece.shape)

    def take(lps: ColumnLPs, block: Finished) -> None:
        if block.conflict is None:
            slopes = lps.matrix.T @ block.Y
        else:
            dual[:], lps = 0, lps.part([block.X.shape[1]])
            ray = lps.matrix.T @ block.conflict[:, None]
            slopes = sp.coo_array(ray * (np.abs(ray) > TOLERANCE * np.abs(ray).max()))
        values, rows, columns = lps.placed(slopes)
        dual[rows, columns] = values
        if block.conflict is not None:
            raise _Conflict

    try:
        found, left = solve_columns(piece, column_lps(piece), workers, take, WindowedLP)
    except _Conflict:
        return Solution(COLUMNS, conflict=Values([dual]), converged=True)
    except SolverError as error:
        log.debug("%s", error)
        return Solution(COLUMNS)
    H = found.H.toarray()  # type: ignore[attr-defined]
    H[:, left] = piece.space.origin[:, left]
    return replace(found, point=Values([H]), multipliers=Values([dual]))


def _kept_sparse(piece: Piece, workers: Workers, gap: float, proof: SparseProof) -> Solution:
    assert piece.columns is not None
    guessed, all_lps = piece.columns.guessed, column_lps(piece)
    if not piece.sparse.is_bundle:
        require_room_if_square(all_lps, workers.deadline)
    is_proved = piece.objective != "nnz" and not len(guessed)
    failed = Solution(COLUMNS, is_heuristic=bool(len(guessed)))
    gap = exact_gap(piece.sparse, gap) if piece.prices.is_plain else gap

    def take(lps: ColumnLPs, block: Finished) -> None:
        joint = lps.entries is not None
        if block.conflict is not None:
            columns = lps.part([block.X.shape[1]]).columns
            proof.raise_if_infeasible(columns, block.conflict, joint=joint)
            raise _Conflict
        if is_proved:
            proof.add_columns(lps.finished_by(block.X), block.X, block.Y, gap, joint=joint)

    try:
        sparing = replace(workers, reserve=standing_in_seconds(piece.sparse))
        found, left = solve_columns(piece, all_lps, sparing, take, WindowedLP)
    except InadmissibleError:
        raise
    except (_Conflict, SolverError) as error:
        log.debug("%s", str(error) or "A column seems to have no solution.")
        return failed
    if len(left):
        if not piece.prices.allows_zero:
            raise TimeLimitError(NONE_ADMISSIBLE_YET)
        found = found.with_H(
            found.H + sparse_stand_in(piece.sparse, all_lps, left, workers.deadline)
        )
    return replace(found, is_heuristic=failed.is_heuristic)
