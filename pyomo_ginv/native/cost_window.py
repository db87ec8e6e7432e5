"""Keep costs within a range that float64 can optimize, and prove the answer for the true ones.

Costs far above the mean cost of the optimum are capped: that is exact if those entries end as
zeros. Costs far below it are raised: that moves the value by less than the gap. The mean is not
known beforehand, so a wrong guess is corrected and solved again.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ginv.linalg.arrays import EPS, Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import EXACT_RESIDUAL, norm1
from pyomo_ginv.linalg.units import spread
from pyomo_ginv.native.answer import Answer
from pyomo_ginv.native.interior.program import Program
from pyomo_ginv.native.problem import InadmissibleError, Prices

# The window, as multiples of the mean cost. A forbidden entry costs CEILING, an exact penalty.
FLOOR, CEILING = 1e-9, 1e6
# A guess at the mean is good enough within this factor.
SLACK = 30
MOST_PASSES = 6
# All but free entries can grow until their rounding spoils the equations; these powers of the
# costs, tried in turn, stop them.
SAFER_POWERS = (0.3, 0.1, 0.0)
# The ceiling is raised to this if an entry is needed in spite of it.
HIGH_CEILING = 1e11
# And lowered to this if the Newton steps lose too many digits under it.
LOW_CEILING = 1e3


def windowed(prices: Prices, level: float, ceiling: float = CEILING) -> Prices:
    return replace(prices, costs=np.clip(prices.costs / level, FLOOR, ceiling))


def first_level(costs: Array) -> float:
    usable = costs[np.isfinite(costs) & (costs > 0)]
    return float(np.exp(np.log(usable).mean())) if usable.size else 1.0


def likely_level(factors: Factorization, prices: Prices, rows: Any = slice(None)) -> float:
    """For the `rows` of H. Where units differ widely, the optimum uses the largest columns."""
    units = factors.column_units
    if units is None or spread(units[rows]) <= SLACK**2:
        return first_level(prices.costs)
    return first_level(prices.costs * units[rows, None]) / factors.least_needed_unit


def better_level(prices: Prices, level: float, X: Array) -> float | None:
    """The mean cost of X, if `level` is too far from it."""
    mean = prices.value(X) / (norm1(X) or 1)
    if not mean or level / SLACK <= mean <= level * SLACK:
        return None
    return mean


def true_bound(prices: Prices, level: float, bound: float, X: Array) -> float:
    """From a bound for the windowed costs; capping only lowered them, so only the floor counts."""
    raised = np.maximum(FLOOR * level - prices.costs, 0)
    return max(0.0, bound * level - float((raised * np.abs(X)).sum()))


def solve_in_window(
    solve: Callable[[Program], Answer], program: Program, factors: Factorization, budget: float
) -> Answer:
    space, prices = program.space, program.prices
    # A row that cannot move would only let its cost magnify the rounding in the basis.
    fixed = factors.fixed_rows[:, None] & (space.left.dimension < len(space.origin))
    settled = np.where(fixed, space.origin, 0)
    settled = admitted(prices, settled, budget, among=fixed)
    space = replace(space, origin=np.where(fixed, 0, space.origin))
    level = likely_level(factors, prices.part(~fixed[:, 0]), ~fixed[:, 0])
    free = Prices(
        prices.costs,
        np.where(fixed, -np.inf, prices.lower) if prices.has_bounds else prices.lower,
        np.where(fixed, np.inf, prices.upper) if prices.has_bounds else prices.upper,
    )

    def at(level: float, ceiling: float = CEILING, power: float = 1) -> tuple[Answer, Array]:
        window = windowed(free, level, ceiling)
        if window.costs.size > 1:
            costs = np.where(np.isinf(prices.costs), window.costs, window.costs**power)
            window = replace(window, costs=np.where(fixed, 1, costs))
        cost = None if program.cost is None else program.cost / level
        forbidden = np.isinf(prices.costs) & ~fixed
        answer = solve(replace(program, space=space, prices=window, cost=cost, forbidden=forbidden))
        return answer, np.where(fixed, 0, answer.H)

    answer, X = at(level)
    for _ in range(MOST_PASSES - 1):
        if answer.late or (better := better_level(prices, level, X)) is None:
            break
        answer, X = at(level := better)
    if not answer.solved and not answer.late and not prices.restricts:
        answer, X = max(
            (answer, X), at(level, LOW_CEILING), key=lambda found: found[0].lower_bound or 0
        )
    if (
        not answer.late
        and (np.isfinite(prices.costs) & (prices.costs > CEILING * level) & (X != 0)).any()
    ):
        answer, X = at(level, HIGH_CEILING)
    bound = true_bound(prices, level, answer.lower_bound or 0.0, X) + prices.value(settled)
    for power in SAFER_POWERS:
        if not answer.late and np.linalg.norm(X) > _largest_safe_norm(factors):
            X = at(level, power=power)[1]
    if not answer.late:
        X = admitted(prices, X, budget, among=~fixed)
    dual = answer.dual
    if dual is not None and not prices.restricts:
        dual = np.where(fixed, np.sign(settled) * prices.costs, dual * level)
    return replace(answer, H=X + settled, lower_bound=bound, dual=dual)


def admitted(prices: Prices, X: Array, budget: float, among: Array | bool = True) -> Array:
    """X within its bounds exactly, if that moves it by no more than rounding."""
    miss = np.where(among, X - prices.clipped(X), 0)
    if np.linalg.norm(miss) > budget:
        raise InadmissibleError.worst(miss)
    return np.where(among, prices.clipped(X), X)


def _largest_safe_norm(factors: Factorization) -> float:
    """Rounding costs about eps * |A| |X|, as it does the pseudoinverse."""
    if not factors.rank:
        return np.inf
    return float(max(10 * np.linalg.norm(1 / factors.s), EXACT_RESIDUAL / 10 / EPS / factors.s[0]))
