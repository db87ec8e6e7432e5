"""Leave out limits such as 1e9 or 1e20, which stand for "none" and would drown the others."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ginv.native.composed.problem import Composed
from pyomo_ginv.native.composed.terms import Terms

# In scaled units. The central path copes with 1e6, and fails at 1e9.
DISTANT = 1e6


def without_distant_limits(problem: Composed, terms: Terms) -> Composed | None:
    """None if there are no such limits."""
    far_below, far_above = (
        np.isfinite(room) & (room > DISTANT) & (problem.lower != problem.upper)
        for room in terms.room_at_rest()
    )
    if not (far_below.any() or far_above.any()):
        return None
    lower = np.where(far_below, -np.inf, problem.lower)
    upper = np.where(far_above, np.inf, problem.upper)
    return replace(problem, lower=lower, upper=upper)
