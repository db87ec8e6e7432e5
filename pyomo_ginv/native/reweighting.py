"""Fewer nonzeros, by solving again with small entries made dear.

E. Candes, M. Wakin and S. Boyd, "Enhancing sparsity by reweighted l1 minimization", Journal of
Fourier Analysis and Applications 14 (2008).
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_ginv.errors import SolverError
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.weights import WeightsAndBounds

# Epsilon in each round, over the mean nonzero entry. Later rounds gain under one percent.
EPSILON_SCHEDULE = (1.0, 0.3, 0.1, 0.03)


def reweight(
    weights: WeightsAndBounds, X: Array, share: float, axis: int | None = None
) -> WeightsAndBounds:
    """Costs epsilon / (|x| + epsilon), with the same bounds and forbidden entries."""
    sizes = np.abs(X)
    mean = sizes.sum(axis, keepdims=True) / np.maximum(np.count_nonzero(X, axis, keepdims=True), 1)
    epsilon = share * np.where(mean > 0, mean, 1)
    return replace(
        weights, costs=np.where(np.isinf(weights.costs), np.inf, epsilon / (sizes + epsilon))
    )


def sparser(X: Array, other: Array, *, by_column: bool) -> Array:
    axis = 0 if by_column else None
    return np.where(np.count_nonzero(other, axis) < np.count_nonzero(X, axis), other, X)


def reweighted_l1(
    X: Array,
    weights: WeightsAndBounds,
    solve: Callable[[WeightsAndBounds], Array],
    *,
    by_column: bool = False,
) -> Array:
    """The sparsest that the rounds meet, X included; a failed or late round ends them."""
    best = X
    with suppress(SolverError):
        for share in EPSILON_SCHEDULE:
            X = solve(reweight(weights, X, share, 0 if by_column else None))
            best = sparser(best, X, by_column=by_column)
    return best
