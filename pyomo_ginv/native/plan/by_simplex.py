"""Run the simplex back end on uncoupled columns, each in a window of costs of its own."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.errors import SolverError, TimeLimitError, UndecidedError
from pyomo_ginv.factor.sparse import SparseFactorization
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.backends.simplex.blocks import Finished
from pyomo_ginv.native.backends.simplex.columns import Workers, solve_columns
from pyomo_ginv.native.backends.simplex.equations import column_lps
from pyomo_ginv.native.backends.simplex.lp import TOLERANCE, ColumnLP, Vertex
from pyomo_ginv.native.certify import infeasible_column, of_columns
from pyomo_ginv.native.column_lps import ColumnLPs
from pyomo_ginv.native.plan.settings import Settings, log
from pyomo_ginv.native.prices import NONE_ADMISSIBLE_YET, InadmissibleError, Prices
from pyomo_ginv.native.problem import Piece
from pyomo_ginv.native.reductions.dear_costs import (
    HIGH_CEILING,
    Window,
    at_right_level,
    mean_cost,
    middle_cost,
)
from pyomo_ginv.native.solution import COLUMNS, Solution, Values, Verdict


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


def by_simplex(piece: Piece, settings: Settings) -> Solution:
    """Columns that the time limit leaves unfinished get those of an inverse that is at hand."""
    log.debug("back end: %s, as simplex is the quickest way to them", COLUMNS)
    workers = Workers(settings.deadline, settings.executor, settings.report)
    if isinstance(piece.factors, SparseFactorization):
        return _kept_sparse(piece, piece.factors, workers, settings.gap)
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


def _kept_sparse(
    piece: Piece, factors: SparseFactorization, workers: Workers, gap: float
) -> Solution:
    bounds, is_proved = list[float](), piece.objective != "nnz"

    def take(lps: ColumnLPs, block: Finished) -> None:
        if block.conflict is not None:
            column = infeasible_column(lps.part([block.X.shape[1]]), block.conflict)
            if column is not None:
                raise InadmissibleError(column)
            raise UndecidedError.of("The engine", "Pass A as a dense array, or loosen the limits.")
        if is_proved:
            bounds.append(of_columns(lps, block.X, block.Y, gap))

    found, left = solve_columns(piece, column_lps(piece), workers, take, WindowedLP)
    if len(left):
        if piece.prices.restricts:
            raise TimeLimitError(NONE_ADMISSIBLE_YET)
        found = found.with_H(found.H + factors.basis.right_inverse(left))
    return replace(found, verdict=Verdict(bound=math.fsum(bounds) if is_proved else None))
