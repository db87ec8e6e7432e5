"""A row of H that cannot move is set aside: its costs would only magnify the rounding there."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.presolve.reduction import Reduction
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.side_constraints import Side
from pyomo_ginv.native.solution import CLOSED_FORM, Solution, Values


def without_fixed_rows(problem: Problem) -> Reduction | None:
    """Those rows are zero in the smaller problem, and have no limits."""
    pieces, side = problem.pieces, problem.side
    fixed = [piece.fixed_rows for piece in pieces]
    if not (count := sum(map(np.count_nonzero, fixed))):
        return None
    settled = [rows * piece.space.origin for piece, rows in zip(pieces, fixed, strict=True)]
    if side is None:
        miss = fixed[0] * (settled[0] - problem.piece.prices.clipped(settled[0]))
        if np.linalg.norm(miss) > problem.piece.zeroing_budget():
            broken = Solution(CLOSED_FORM, conflict=Values([miss]), converged=True)
            return Reduction("fixed rows: they break their limits", [], lambda _: broken)
        settled[0] -= miss
    else:
        side = _shifted(side, problem.unknowns(settled), problem.moving)

    def with_rows(values: Values, of: list[Array]) -> Values:
        merged = [np.where(*three) for three in zip(fixed, of, values.entries, strict=True)]
        return replace(values, entries=merged)

    def completed(multipliers: Values) -> Values:
        """Any multiplier is balanced on such a row, and the objective's slope proves the most."""
        slopes = [piece.prices.slopes(H) for piece, H in zip(pieces, settled, strict=True)]
        found = with_rows(multipliers, slopes)
        penalties = {at: L * ~fixed[at] for at, L in found.penalties.items()}
        return replace(found, penalties=penalties)

    def back(solution: Solution) -> Solution:
        zeros = [np.zeros(1)] * len(pieces)
        return replace(
            solution,
            point=solution.point and with_rows(solution.point, settled),
            multipliers=solution.multipliers and completed(solution.multipliers),
            inner=solution.inner and completed(solution.inner),
            ray=solution.ray and with_rows(solution.ray, zeros),
            conflict=solution.conflict and with_rows(solution.conflict, zeros),
        )

    smaller = Problem(
        [_emptied(piece, rows) for piece, rows in zip(pieces, fixed, strict=True)], side
    )
    return Reduction.to_one(f"fixed rows: {count} of H cannot move", smaller, back)


def _emptied(piece: Piece, fixed: Array) -> Piece:
    prices = piece.prices
    if prices.has_bounds:
        lower, upper = np.where(fixed, -np.inf, prices.lower), np.where(fixed, np.inf, prices.upper)
        prices = replace(prices, lower=lower, upper=upper)
    space = replace(piece.space, origin=piece.space.origin * ~fixed)
    ball = piece.ball and replace(piece.ball, centre=piece.ball.centre * ~fixed)
    start = piece.start and piece.start.mapped(lambda X: X * ~fixed)
    return replace(piece, prices=prices, given_space=space, given_ball=ball, start=start)


def _shifted(side: Side, settled: Array, moving: Array) -> Side:
    """For w less `settled`. The objective's constant is not kept."""
    taken = side.rows @ settled
    return replace(
        side,
        linear=side.linear * moving,
        squares=sp.csr_array(side.squares @ sp.diags_array(moving)),
        targets=side.targets - side.squares @ settled,
        lower=side.lower - taken,
        upper=side.upper - taken,
    )
