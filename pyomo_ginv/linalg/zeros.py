"""Which small entries of an inverse may be made exact zeros."""

from __future__ import annotations

import numpy as np

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.tolerances import EPS, EXACT_RESIDUAL, RANK_TOLERANCE


def zeroing_budget(factors: Factorization, residual: float = EXACT_RESIDUAL / 10) -> float:
    """Return how much of a scaled H, in Frobenius norm, can be zeroed within `residual`."""
    if factors.rank == 0:
        return 1e-12
    budget = budget_from_norms(residual, np.linalg.norm(factors.s), factors.s[0])
    roundoff = 10 * EPS * np.linalg.norm(1 / factors.s)
    return float(max(roundoff, min(budget, RANK_TOLERANCE / 2)))


def budget_from_norms(residual: float, frobenius: float | np.floating, largest: float) -> float:
    """Return that budget from A's Frobenius and spectral norms, using |A D A| <= largest^2 |D|."""
    return float(residual * frobenius / (3 * largest**2))


def drop_smallest(H: Array, budget: float, *, among: Array | bool = True) -> Array:
    """Zero as many of the smallest entries as have a Frobenius norm within `budget`."""
    sizes = np.abs(H)
    small = (sizes <= budget) & among
    ordered = np.sort(sizes[small])
    count = int(np.searchsorted(np.cumsum(ordered**2), budget**2, side="right"))
    if count < len(ordered):
        small &= sizes < ordered[count]
    return np.where(small, 0.0, H)
