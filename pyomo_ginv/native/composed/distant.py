"""Leave out limits such as 1e9 or 1e20, which stand for "none" and would drown the others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_ginv.errors import UnboundedError
from pyomo_ginv.native.composed.problem import Composed, Outcome
from pyomo_ginv.native.composed.terms import Terms

# In scaled units. The central path copes with 1e6, and fails at 1e9.
DISTANT = 1e6


def solved_without_distant_limits(
    problem: Composed, terms: Terms, solve: Callable[[Composed], Outcome]
) -> Outcome | None:
    """None if there are no such limits, or if the optimum needs them after all."""
    far_below, far_above = (
        np.isfinite(room) & (room > DISTANT) & (problem.lower != problem.upper)
        for room in terms.room_at_rest(problem)
    )
    if not (far_below.any() or far_above.any()):
        return None
    lower = np.where(far_below, -np.inf, problem.lower)
    upper = np.where(far_above, np.inf, problem.upper)
    kept = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    try:
        outcome = solve(
            replace(problem, rows=problem.rows[kept], lower=lower[kept], upper=upper[kept])
        )
    except UnboundedError:
        return None
    rows = problem.rows @ outcome.w
    if (rows < problem.lower)[far_below].any() or (rows > problem.upper)[far_above].any():
        return None
    duals = np.zeros(len(rows))
    duals[kept] = outcome.duals
    return replace(outcome, duals=duals)
