"""Give a nearly feasible, nearly sparse matrix both: the equations and exact zeros.

The corrections are least-squares steps by CGLS: M. Hestenes and E. Stiefel, "Methods of conjugate
gradients for solving linear systems", Journal of Research of the NBS 49 (1952).
"""

from __future__ import annotations

import numpy as np

from pyomo_ginv.linalg.affine import AffineSet
from pyomo_ginv.linalg.arrays import EPS, Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import EXACT_RESIDUAL, RANK_TOLERANCE, without_rounding_noise
from pyomo_ginv.runtime import NEVER, Deadline

# A round that leaves more than this share of the miss has stalled.
STALLED = 0.25
# After a stall, the entries that hold all but this share of the squared miss are freed.
KEPT_ENERGY = 0.6


def zeroing_budget(factors: Factorization, residual: float = EXACT_RESIDUAL / 10) -> float:
    """How much of a scaled H, in Frobenius norm, may be dropped within a relative residual."""
    if factors.rank == 0:
        return 0.0
    budget = residual * np.linalg.norm(factors.s) / (3 * factors.s[0] ** 2)
    noise = 10 * EPS * np.linalg.norm(1 / factors.s)
    return float(max(noise, min(budget, RANK_TOLERANCE / 2)))


def polish(
    space: AffineSet,
    H: Array,
    zeros: Array,
    budget: float,
    patience: int = 30,
    deadline: Deadline = NEVER,
    coarse: AffineSet | None = None,
) -> Array:
    """Return a matrix near H, within `budget` of `space`, that is zero on most of `zeros`.

    A guessed zero pattern usually asks for slightly too much, and conjugate gradients then
    stall. Each stall frees the entries that resist most. `coarse` is `space` in float32, which
    is enough to find each correction.
    """
    H, zeros = space.project(H), zeros.copy()
    while (before := np.linalg.norm(H[zeros])) > budget and not deadline.passed:
        step = _correction(
            coarse or space, H * zeros / before, zeros, budget / before / 2, patience
        )
        H += before * space.direction(step)
        if np.linalg.norm(H[zeros]) > max(budget, STALLED * before):
            sizes = np.sort(np.abs(H[zeros]))
            energy = np.cumsum(sizes**2)
            zeros &= np.abs(H) < sizes[np.searchsorted(energy, KEPT_ENERGY * energy[-1])]
    return drop_smallest(H, budget, zeros)


def _correction(space: AffineSet, remainder: Array, zeros: Array, goal: float, steps: int) -> Array:
    """A direction of `space` that cancels `remainder` on `zeros`, by conjugate gradients."""
    remainder = remainder.astype(space.origin.dtype)
    mask, correction = zeros.astype(remainder.dtype), np.zeros_like(remainder)
    goal = max(goal, 100 * np.finfo(remainder.dtype).eps)
    search = space.direction(remainder)
    power = np.vdot(search, search)
    for _ in range(steps):
        size = np.vdot(remainder, remainder)
        if size <= goal**2 or power <= 1e-9 * size:
            break
        seen = search * mask
        length = power / np.vdot(seen, seen)
        correction -= length * search
        remainder -= length * seen
        gradient = space.direction(remainder)
        power, previous = np.vdot(gradient, gradient), power
        search *= power / previous
        search += gradient
    return correction.astype(float)


def drop_smallest(H: Array, budget: float, among: Array | bool = True) -> Array:
    """Zero as many of the smallest entries as have a Frobenius norm within `budget`."""
    sizes = np.abs(H)
    small = (sizes <= budget) & among
    ordered = np.sort(sizes[small])
    count = int(np.searchsorted(np.cumsum(ordered**2), budget**2, side="right"))
    if count < len(ordered):
        small &= sizes < ordered[count]
    return without_rounding_noise(np.where(small, 0.0, H))
