"""Run the simplex back end on uncoupled columns, each in a window of costs of its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ginv.errors import SolverError, TimeLimitError, UndecidedError
from pyomo_ginv.factor.sparse import SparseFactorization
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.backends.simplex.blocks import Finished
from pyomo_ginv.native.backends.simplex.columns import Workers, solve_columns
from pyomo_ginv.native.backends.simplex.equations import column_equations
from pyomo_ginv.native.backends.simplex.lp import TOLERANCE, ColumnLP, Vertex
from pyomo_ginv.native.certify import ColumnJudge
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
    (matrix, targets), dual = column_equations(piece.factors), np.zeros(piece.shape)

    def take(block: Finished) -> None:
        slopes = matrix.T @ block.Y.toarray() + block.coupled
        if block.is_conflict:
            dual[:] = 0
            slopes *= np.abs(slopes) > TOLERANCE * np.abs(slopes).max()
        dual[:, block.columns] = slopes
        if block.is_conflict:
            raise _Conflict

    try:
        found, left = solve_columns(piece, matrix, targets, workers, take, WindowedLP)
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
    matrix, targets = column_equations(factors)
    judge, is_proved = ColumnJudge(matrix, piece.prices, gap), piece.objective != "nnz"

    def take(block: Finished) -> None:
        if block.is_conflict:
            if judge.rules_out(column := int(block.columns[0]), block.Y.toarray()[:, 0]):
                raise InadmissibleError(column)
            raise UndecidedError.of("The engine", "Pass A as a dense array, or loosen the limits.")
        if is_proved:
            judge.add(block.columns, block.H, block.Y)

    found, left = solve_columns(piece, matrix, targets, workers, take, WindowedLP)
    if len(left):
        if piece.prices.restricts:
            raise TimeLimitError(NONE_ADMISSIBLE_YET)
        found = found.with_H(found.H + factors.basis.right_inverse(left))
    return replace(found, verdict=Verdict(bound=judge.bound if is_proved else None))
