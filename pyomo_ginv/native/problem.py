"""What the engine is asked, entry by entry: a cost for each, and bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from pyomo_ginv.errors import InfeasibleError
from pyomo_ginv.linalg.affine import AffineSet
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.measures import norm1

# An entry this much cheaper than the mean cannot carry a proof through rounding; see `proved`.
NEGLIGIBLE_COST = 1e-4


@dataclass(frozen=True, eq=False)
class Prices:
    """The objective sum(costs * |X|), with lower <= X <= upper. An infinite cost forbids an entry.

    The arrays are two-dimensional, and broadcast to the shape of X.
    """

    costs: Array = field(default_factory=lambda: np.ones((1, 1)))
    lower: Array = field(default_factory=lambda: np.full((1, 1), -np.inf))
    upper: Array = field(default_factory=lambda: np.full((1, 1), np.inf))

    def _mapped(self, change: Callable[[Array], Array]) -> Prices:
        return Prices(change(self.costs), change(self.lower), change(self.upper))

    @cached_property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @cached_property
    def restricts(self) -> bool:
        """Whether some matrices are ruled out."""
        return self.has_bounds or bool(np.isinf(self.costs).any())

    @cached_property
    def is_plain(self) -> bool:
        return not self.restricts and bool((self.costs == 1).all())

    @property
    def allows_zero(self) -> bool:
        return bool((self.lower <= 0).all() and (self.upper >= 0).all())

    def limits(self) -> tuple[Array, Array]:
        """The bounds, with forbidden entries held at zero."""
        if not (forbidden := np.isinf(self.costs)).any():
            return self.lower, self.upper
        return (
            np.where(forbidden, np.maximum(self.lower, 0), self.lower),
            np.where(forbidden, np.minimum(self.upper, 0), self.upper),
        )

    def transposed(self) -> Prices:
        return self._mapped(np.transpose)

    def part(self, rows: Any = None, columns: Any = None) -> Prices:
        def taken(values: Array) -> Array:
            values = values if rows is None or values.shape[0] == 1 else values[rows]
            return values if columns is None or values.shape[1] == 1 else values[:, columns]

        sides = self.costs, self.lower, self.upper
        return self if all(taken(side) is side for side in sides) else self._mapped(taken)

    def scaled(self, units: Array, scale: float) -> Prices:
        """For X = H * units * scale; values come out `scale` times as large."""
        if not self.has_bounds:
            return Prices(self.costs / units)
        return Prices(self.costs / units, self.lower * units * scale, self.upper * units * scale)

    @property
    def finite_costs(self) -> Array:
        """Forbidden entries cost nothing here, as `limits` holds them at zero."""
        return np.where(np.isinf(self.costs), 0, self.costs)

    def slopes(self, X: Array) -> Array:
        return np.sign(X) * self.finite_costs

    def value(self, X: Any) -> float:
        costs = self.finite_costs
        if costs.size == 1:
            return float(abs(X).sum() * costs.item())
        if scipy.sparse.issparse(X):
            X = X.tocoo()
            return float(np.abs(X.data) @ np.broadcast_to(costs, X.shape)[X.row, X.col])
        return float((np.abs(X) * costs).sum())

    def clipped(self, X: Array) -> Array:
        return np.clip(X, *self.limits()) if self.restricts else X

    def admits(self, X: Array, budget: float) -> bool:
        """Whether clipping moves X by no more than `budget`."""
        return not self.restricts or bool(np.linalg.norm(X - self.clipped(X)) <= budget)

    def proved(self, normal: Array, pairing: float, X: Array) -> float:
        """Weak duality: a lower bound on the value, where <normal, X> = `pairing` for every X.

        `normal` is scaled until no entry gains by growing without bound. All but free entries
        would turn its rounding into a huge factor, so they are taken to stay within ten times
        the largest entry of the optimum at hand, X.
        """
        costs, (lower, upper) = self.costs, self.limits()
        sizes = np.abs(normal)
        mean = 0 if self.is_plain else self.value(X) / (norm1(X) or 1)
        if (cheap := costs <= NEGLIGIBLE_COST * mean).any():
            reach = 10 * np.abs(X).max()
            lower = np.where(cheap, np.maximum(lower, -reach), lower)
            upper = np.where(cheap, np.minimum(upper, reach), upper)
        elif not self.restricts:
            peak = float((sizes / costs).max())
            return max(0.0, pairing / peak) if peak else 0.0
        ratios = sizes / np.maximum(costs, np.finfo(float).tiny * sizes.max(initial=1) * 1e10)
        far = np.where(normal > 0, upper, lower)
        scaled_away = np.isinf(far) | ((ratios <= 1 + 1e-7) & ~cheap)
        shrink = max(1.0, float(ratios[scaled_away].max(initial=0)))
        near = np.clip(0, lower, upper)
        best = np.where(scaled_away | (ratios <= shrink), near, far)
        return max(0.0, (pairing - float(np.vdot(normal, best))) / shrink + self.value(best))

    def lower_bound(self, space: AffineSet, dual: Array, X: Array) -> float:
        """Prove a bound on the least value in the set, from any guess at the multipliers."""
        if self.is_plain:
            return space.lower_bound(dual)
        normal = dual - space.direction(dual)
        if np.abs(normal).max() <= 1e-6 * np.abs(dual).max():
            return 0.0  # nothing but rounding is left
        return self.proved(normal, float(np.vdot(normal, space.origin)), X)


PLAIN = Prices()
NONE_ADMISSIBLE_YET = (
    "The time limit passed before any inverse within the bounds and the pattern was found. "
    "Raise time_limit."
)


class InadmissibleError(InfeasibleError):
    """No inverse fits the limits; `line` is a column of X, or a row if `axis` is 0."""

    def __init__(self, line: int, axis: int = 1) -> None:
        super().__init__(line, axis)
        self.line, self.axis = line, axis

    @classmethod
    def worst(cls, miss: Array) -> InadmissibleError:
        return cls(int(np.abs(miss).sum(axis=0).argmax()))
