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
from pyomo_ginv.native.problem import Block, Problem
from pyomo_ginv.native.solution import Values
from pyomo_ginv.native.weights import WeightsAndBounds

Found = TypeVar("Found")

# The window, as multiples of the mean cost. Simplex copes with the higher ceiling.
FLOOR, CEILING, HIGH_CEILING = 1e-9, 1e6, 1e11
# A guess at the mean is good enough within this factor; two passes nearly always settle it.
SCALE_TOLERANCE, MOST_PASSES = 30, 6
# How far the side's terms may exceed the level, without hiding the 1-norm or swamping the steps.
SIDE_COST_RANGE = 100


@dataclass(frozen=True)
class CostScaling:
    """A `power` below 1 also draws the costs together."""

    cost_scale: float
    ceiling: float = CEILING
    power: float = 1.0

    def costs(self, costs: Array, fixed: Array | None = None) -> Array:
        """Forbidden entries stay so. `fixed` rows add a constant, however dear they are."""
        capped = np.clip(costs / self.cost_scale, FLOOR, self.ceiling) ** self.power
        capped = np.where(np.isinf(costs), costs, capped)
        return capped if fixed is None or costs.size == 1 else np.where(fixed, 1, capped)


def scale_costs(problem: Problem, window: CostScaling) -> Reduction:
    cost_scale, side = window.cost_scale, problem.side_constraints
    blocks = [
        replace(
            block,
            weights=replace(
                block.weights, costs=window.costs(block.weights.costs, block.fixed_rows)
            ),
            violation_weights=window.costs(block.violation_weights, block.fixed_rows),
            frobenius=block.frobenius / cost_scale,
            linear_costs=None if block.linear_costs is None else block.linear_costs / cost_scale,
        )
        for block in problem.blocks
    ]
    if side is not None:
        squares, targets = side.squares / cost_scale**0.5, side.targets / cost_scale**0.5
        side = replace(side, linear=side.linear / cost_scale, squares=squares, targets=targets)

    def dual(values: Values) -> Values:
        raised = values.map_matrices(lambda _, L: L * cost_scale)
        return replace(
            raised, rows=values.rows * cost_scale, squares=values.squares * cost_scale**0.5
        )

    return Reduction.to_one(
        f"dear costs: held within {FLOOR:.0e} and {window.ceiling:.0e} times {cost_scale:.2g}",
        Problem(blocks, side),
        lambda solution: solution.mapped(lambda same: same, dual),
    )


def solve_at_cost_scale(
    solve: Callable[[float], Found], mean_cost_of: Callable[[Found], float], cost_scale: float
) -> Found:
    """Solve again while `cost_scale` is far from the mean cost of what it gives; 0 ends that too."""
    for _ in range(MOST_PASSES):
        mean = mean_cost_of(found := solve(cost_scale))
        if not mean or cost_scale / SCALE_TOLERANCE <= mean <= cost_scale * SCALE_TOLERANCE:
            break
        cost_scale = mean
    return found


def mean_cost(weights: WeightsAndBounds, X: Array) -> float:
    return weights.value(X) / (norm1(X) or 1)


def geometric_mean_cost(costs: Array) -> float:
    usable = costs[np.isfinite(costs) & (costs > 0)]
    return float(np.exp(np.log(usable).mean())) if usable.size else 1.0


def estimate_cost_scale(block: Block) -> float:
    """Where units differ widely, the optimum uses the largest columns of A."""
    if block.is_sparse:
        return geometric_mean_cost(block.weights.costs)
    moving, units = ~block.fixed_rows[:, 0], block.svd.column_units
    costs = block.weights.part(moving).costs
    if units is None or spread(units[moving]) <= SCALE_TOLERANCE**2:
        return geometric_mean_cost(costs)
    return geometric_mean_cost(costs * units[moving, None]) / block.svd.smallest_needed_unit


def model_cost_scales(problem: Problem) -> tuple[float, float]:
    """What a unit of a variable usually costs, and a level at which none costs very much."""
    assert problem.side_constraints is not None
    charged = [block for block in problem.blocks if (block.weights.costs * ~block.fixed_rows).any()]
    terms = np.r_[
        np.abs(problem.side_constraints.linear_costs) * problem.moving,
        problem.side_constraints.squares.data**2,
    ]
    if charged:
        usual = max(map(estimate_cost_scale, charged))
        return usual, max(usual, float(terms.max()) / SIDE_COST_RANGE)
    return (float(np.median(terms[terms > 0])), float(terms.max())) if terms.any() else (1.0, 1.0)
