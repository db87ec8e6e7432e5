"""A cost for each entry of H, and its bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse

from pyomo_ginv.errors import InfeasibleError
from pyomo_ginv.linalg.arrays import Array, Lines, Sparse


@dataclass(frozen=True, eq=False)
class WeightsAndBounds:
    """The objective sum(costs * |X|), with lower <= X <= upper. An infinite cost forbids an entry.

    The arrays are two-dimensional, and broadcast to the shape of X.
    """

    costs: Array = field(default_factory=lambda: np.ones((1, 1)))
    lower: Array = field(default_factory=lambda: np.full((1, 1), -np.inf))
    upper: Array = field(default_factory=lambda: np.full((1, 1), np.inf))

    def _mapped(self, change: Callable[[Array], Array]) -> WeightsAndBounds:
        return WeightsAndBounds(change(self.costs), change(self.lower), change(self.upper))

    @cached_property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @cached_property
    def is_constrained(self) -> bool:
        """Whether some matrices are ruled out."""
        return self.has_bounds or bool(np.isinf(self.costs).any())

    @cached_property
    def is_unweighted(self) -> bool:
        return not self.is_constrained and bool((self.costs == 1).all())

    @property
    def allows_zero(self) -> bool:
        return bool((self.lower <= 0).all() and (self.upper >= 0).all())

    def bounds(self) -> tuple[Array, Array]:
        """The bounds, with forbidden entries held at zero."""
        if not (forbidden := np.isinf(self.costs)).any():
            return self.lower, self.upper
        return (
            np.where(forbidden, np.maximum(self.lower, 0), self.lower),
            np.where(forbidden, np.minimum(self.upper, 0), self.upper),
        )

    def transposed(self) -> WeightsAndBounds:
        return self._mapped(np.transpose)

    def part(self, rows: Lines | None = None, columns: Lines | None = None) -> WeightsAndBounds:
        def taken(values: Array) -> Array:
            values = values if rows is None or values.shape[0] == 1 else values[rows]
            return values if columns is None or values.shape[1] == 1 else values[:, columns]

        sides = self.costs, self.lower, self.upper
        return self if all(taken(side) is side for side in sides) else self._mapped(taken)

    def select_entries(self, rows: Array, columns: Array) -> WeightsAndBounds:
        """Those of single entries, as one column."""

        def taken(values: Array) -> Array:
            if values.size == 1:
                return values
            return values[rows % values.shape[0], columns % values.shape[1]][:, None]

        return self._mapped(taken)

    def scaled(self, units: Array, scale: float) -> WeightsAndBounds:
        """For X = H * units * scale; values come out `scale` times as large."""
        if not self.has_bounds:
            return WeightsAndBounds(self.costs / units)
        return WeightsAndBounds(
            self.costs / units, self.lower * units * scale, self.upper * units * scale
        )

    @property
    def finite_costs(self) -> Array:
        """Forbidden entries cost nothing here, as `limits` holds them at zero."""
        return np.where(np.isinf(self.costs), 0, self.costs)

    @cached_property
    def median_cost(self) -> float:
        """The median of the costs that are neither zero nor infinite, or 1 if there are none."""
        usable = self.costs[np.isfinite(self.costs) & (self.costs > 0)]
        return float(np.median(usable)) if usable.size else 1.0

    def subgradient(self, X: Array) -> Array:
        return np.sign(X) * self.finite_costs

    def value(self, X: Array | Sparse) -> float:
        costs = self.finite_costs
        if costs.size == 1:
            return float(abs(X).sum() * costs.item())
        if scipy.sparse.issparse(X):
            X = scipy.sparse.coo_array(X)
            return float(np.abs(X.data) @ np.broadcast_to(costs, X.shape)[X.row, X.col])
        return float((np.abs(X) * costs).sum())

    def clipped(self, X: Array | Sparse) -> Array | Sparse:
        if not self.is_constrained:
            return X
        if not scipy.sparse.issparse(X):
            return np.clip(X, *self.bounds())
        entries = scipy.sparse.coo_array(X, copy=True)
        sides = (np.broadcast_to(side, X.shape)[entries.row, entries.col] for side in self.bounds())
        entries.data = np.clip(entries.data, *sides)
        return entries

    def nearly_contains(self, X: Array, budget: float) -> bool:
        """Whether clipping moves X by no more than `budget`."""
        return not self.is_constrained or bool(np.linalg.norm(X - self.clipped(X)) <= budget)


UNWEIGHTED = WeightsAndBounds()
NONE_FEASIBLE_YET = (
    "The time limit passed before any inverse within the bounds and the pattern was found. "
    "Raise time_limit."
)


class InfeasibleBoundsError(InfeasibleError):
    """Proved: no inverse fits the limits. `line` is the column of H to blame, or the row."""

    is_row = False

    def __init__(self, line: int, *, is_row: bool = False) -> None:
        super().__init__(line)
        self.line, self.is_row = line, is_row
