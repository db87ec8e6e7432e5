"""A model whose side joins nothing and limits nothing is one bare array for each piece."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.certify import together
from pyomo_ginv.native.presolve.reduction import Reduction
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.solution import CLARABEL, CLOSED_FORM, HIGHS, Solution, Values
from pyomo_ginv.native.weights import Prices
from pyomo_ginv.tolerances import ROUNDING


def separate_pieces(problem: Problem) -> Reduction | None:
    """Each is certified by itself, so that a cheap one is not lost beside a dear one."""
    side = problem.side
    if side is None or side.rows.shape[0] or side.squares.shape[0] or len(side.owners):
        return None
    pairs = list(zip(problem.pieces, problem.split(side.linear).entries, strict=True))
    if not all(_stands_alone(*pair) for pair in pairs):
        return None
    return Reduction(
        f"separate pieces: no row or variable stands beside the {len(pairs)}",
        [Problem([_alone(*pair)]) for pair in pairs],
        _joined,
    )


def _stands_alone(piece: Piece, linear: Array) -> bool:
    costs = piece.prices.costs
    if not costs.all() and (piece.is_penalized or linear.any()):
        return False  # only the bordered Newton system copes with directions that cost nothing
    if piece.nuclear:
        return not (np.ptp(costs) or piece.l1 or piece.frobenius or linear.any())
    if not linear.any():
        return True
    in_range = piece.svd.p2_violation(linear) + linear
    return "3" in piece.properties and np.abs(in_range).max() <= ROUNDING * np.abs(linear).max()


def _alone(piece: Piece, linear: Array) -> Piece:
    costs = piece.prices.costs
    prices = piece.prices if np.ptp(costs) else Prices(costs[:1, :1])
    return replace(piece, prices=prices, slopes=linear if linear.any() else None)


def _joined(solutions: Iterable[Solution]) -> Solution:
    parts = list(solutions)
    routes = [part.route for part in parts]
    return Solution(
        max(routes, key=lambda route: (route in (HIGHS, CLARABEL), route != CLOSED_FORM)),
        Values([part.H for part in parts]) if all(part.point for part in parts) else None,
        _side_by_side([part.multipliers for part in parts], parts),
        inner=_side_by_side([part.inner or part.multipliers for part in parts], parts),
        late=any(part.late for part in parts),
        verdict=together([part.verdict for part in parts]),
    )


def _side_by_side(multipliers: Sequence[Values | None], parts: Sequence[Solution]) -> Values | None:
    if not all(part.point for part in parts):
        return None
    found = [own or Values([0 * part.H]) for own, part in zip(multipliers, parts, strict=True)]
    penalties = {at: own.penalties[0] for at, own in enumerate(found) if own.penalties}
    return Values([own.entries[0] for own in found], penalties)
