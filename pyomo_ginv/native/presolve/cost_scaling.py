"""Keep costs within a range that float64 can optimize.

Costs far above the mean cost of the optimum are capped: that is exact if those entries end as
zeros. Costs far below it are raised: that moves the value by less than the gap. The mean is not
known beforehand, so a wrong guess is corrected and solved again. `certify` sees the true costs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.measures import norm1
from pyomo_ginv.linalg.units import spread
from pyomo_ginv.native.presolve.reduction import Reduction
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.solution import Values
from pyomo_ginv.native.weights import Prices

Found = TypeVar("Found")

# The window, as multiples of the mean cost. Simplex copes with the higher ceiling.
FLOOR, CEILING, HIGH_CEILING = 1e-9, 1e6, 1e11
# A guess at the mean is good enough within this factor; two passes nearly always settle it.
SLACK, MOST_PASSES = 30, 6
# How far the side's terms may exceed the level, without hiding the 1-norm or swamping the steps.
SIDE_SPAN = 100


@dataclass(frozen=True)
class Window:
    """A `power` below 1 also draws the costs together."""

    level: float
    ceiling: float = CEILING
    power: float = 1.0

    def costs(self, costs: Array, fixed: Array | None = None) -> Array:
        """Forbidden entries stay so. `fixed` rows add a constant, however dear they are."""
        capped = np.clip(costs / self.level, FLOOR, self.ceiling) ** self.power
        capped = np.where(np.isinf(costs), costs, capped)
        return capped if fixed is None or costs.size == 1 else np.where(fixed, 1, capped)


def in_window(problem: Problem, window: Window) -> Reduction:
    level, side = window.level, problem.side
    pieces = [
        replace(
            piece,
            prices=replace(piece.prices, costs=window.costs(piece.prices.costs, piece.fixed_rows)),
            violation_costs=window.costs(piece.violation_costs, piece.fixed_rows),
            frobenius=piece.frobenius / level,
            slopes=None if piece.slopes is None else piece.slopes / level,
        )
        for piece in problem.pieces
    ]
    if side is not None:
        squares, targets = side.squares / level**0.5, side.targets / level**0.5
        side = replace(side, linear=side.linear / level, squares=squares, targets=targets)

    def dual(values: Values) -> Values:
        raised = values.with_matrices(lambda _, L: L * level)
        return replace(raised, rows=values.rows * level, squares=values.squares * level**0.5)

    return Reduction.to_one(
        f"dear costs: held within {FLOOR:.0e} and {window.ceiling:.0e} times {level:.2g}",
        Problem(pieces, side),
        lambda solution: solution.mapped(lambda same: same, dual),
    )


def at_right_level(
    solve: Callable[[float], Found], mean_cost_of: Callable[[Found], float], level: float
) -> Found:
    """Solve again while `level` is far from the mean cost of what it gives; 0 ends that too."""
    for _ in range(MOST_PASSES):
        mean = mean_cost_of(found := solve(level))
        if not mean or level / SLACK <= mean <= level * SLACK:
            break
        level = mean
    return found


def mean_cost(prices: Prices, X: Array) -> float:
    return prices.value(X) / (norm1(X) or 1)


def middle_cost(costs: Array) -> float:
    usable = costs[np.isfinite(costs) & (costs > 0)]
    return float(np.exp(np.log(usable).mean())) if usable.size else 1.0


def likely_level(piece: Piece) -> float:
    """Where units differ widely, the optimum uses the largest columns of A."""
    if piece.is_sparse:
        return middle_cost(piece.prices.costs)
    moving, units = ~piece.fixed_rows[:, 0], piece.svd.column_units
    costs = piece.prices.part(moving).costs
    if units is None or spread(units[moving]) <= SLACK**2:
        return middle_cost(costs)
    return middle_cost(costs * units[moving, None]) / piece.svd.least_needed_unit


def levels_with_a_side(problem: Problem) -> tuple[float, float]:
    """What a unit of a variable usually costs, and a level at which none costs very much."""
    assert problem.side is not None
    charged = [piece for piece in problem.pieces if (piece.prices.costs * ~piece.fixed_rows).any()]
    terms = np.r_[np.abs(problem.side.slopes) * problem.moving, problem.side.squares.data**2]
    if charged:
        usual = max(map(likely_level, charged))
        return usual, max(usual, float(terms.max()) / SIDE_SPAN)
    return (float(np.median(terms[terms > 0])), float(terms.max())) if terms.any() else (1.0, 1.0)
