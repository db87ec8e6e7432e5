"""Keep costs within a range that float64 can optimize.

Costs far above the mean cost of the optimum are capped: that is exact if those entries end as
zeros. Costs far below it are raised: that moves the value by less than the gap. The mean is not
known beforehand, so a wrong guess is corrected and solved again. `certify` sees the true costs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import largest_safe_norm, norm1
from pyomo_ginv.linalg.units import spread
from pyomo_ginv.native.answer import EXACT_GAP, Answer
from pyomo_ginv.native.certify import norm_bound
from pyomo_ginv.native.duality.statement import SeemsInfeasible
from pyomo_ginv.native.interior.program import Program
from pyomo_ginv.native.prices import Prices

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
# A broken limit pulls at about CEILING, and an ordinary cost at about 1. A multiplier above this
# share of the former has a part in the conflict.
CONFLICT_SHARE = 10 / CEILING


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


def solve_in_window(
    solve: Callable[[Program], Answer], program: Program, factors: Factorization, budget: float
) -> Answer:
    space, prices = program.space, program.prices
    # A row that cannot move would only let its cost magnify the rounding in the basis.
    fixed = factors.fixed_rows[:, None] & (space.left.dimension < len(space.origin))
    settled = np.where(fixed, space.origin, 0)
    settled = admitted(prices, settled, budget, among=fixed)
    # Any multiplier is balanced on such a row, and the slope of the objective proves the most.
    slopes = prices.slopes(settled)
    space = replace(space, origin=np.where(fixed, 0, space.origin))
    level = likely_level(factors, prices.part(~fixed[:, 0]), ~fixed[:, 0])
    free = Prices(
        prices.costs,
        np.where(fixed, -np.inf, prices.lower) if prices.has_bounds else prices.lower,
        np.where(fixed, np.inf, prices.upper) if prices.has_bounds else prices.upper,
    )

    def at(level: float, ceiling: float = CEILING, power: float = 1) -> Answer:
        window = windowed(free, level, ceiling)
        if window.costs.size > 1:
            costs = np.where(np.isinf(prices.costs), window.costs, window.costs**power)
            window = replace(window, costs=np.where(fixed, 1, costs))
        cost = None if program.cost is None else program.cost / level
        forbidden = np.isinf(prices.costs) & ~fixed
        answer = solve(replace(program, space=space, prices=window, cost=cost, forbidden=forbidden))
        dual, on_penalty = answer.dual, answer.penalty_dual
        return replace(
            answer,
            H=np.where(fixed, 0, answer.H),
            dual=None if dual is None else np.where(fixed, slopes, dual * level),
            penalty_dual=None if on_penalty is None else np.where(fixed, 0, on_penalty * level),
        )

    def merit(answer: Answer) -> float:
        if not program.is_plain or answer.dual is None:
            return answer.converged
        return norm_bound(program.statement, answer.H + settled, answer.dual, EXACT_GAP)[0]

    answer = at(level)
    for _ in range(MOST_PASSES - 1):
        if answer.late or (better := better_level(prices, level, answer.H)) is None:
            break
        answer = at(level := better)
    if not answer.converged and not answer.late and not prices.restricts:
        answer = max(answer, at(level, LOW_CEILING), key=merit)
    is_capped = np.isfinite(prices.costs) & (prices.costs > CEILING * level)
    if not answer.late and (is_capped & (answer.H != 0)).any():
        answer = at(level, HIGH_CEILING)
    X = answer.H
    for power in SAFER_POWERS:
        if not answer.late and np.linalg.norm(X) > largest_safe_norm(factors):
            X = at(level, power=power).H
    if not answer.late:
        X = admitted(prices, X, budget, among=~fixed, dual=answer.dual)
    return replace(answer, H=X + settled)


def admitted(
    prices: Prices, X: Array, budget: float, among: Array | bool = True, dual: Array | None = None
) -> Array:
    """X within its bounds exactly, if that moves it by no more than rounding.

    If not, the miss shows the conflict; or, where limits were priced, the largest of `dual` do.
    """
    miss = np.where(among, X - prices.clipped(X), 0)
    if np.linalg.norm(miss) <= budget:
        return np.where(among, prices.clipped(X), X)
    if dual is None:
        raise SeemsInfeasible(miss)
    is_involved = np.abs(dual) > CONFLICT_SHARE * np.abs(dual[miss != 0]).max()
    raise SeemsInfeasible(dual * (among & is_involved))
