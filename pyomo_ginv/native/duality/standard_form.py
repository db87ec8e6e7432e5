"""A problem as one flat list of variables, which is the form that duality needs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyomo_ginv.linalg.affine import AffineSet
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.ball import Ball
from pyomo_ginv.native.duality.equations import Equations
from pyomo_ginv.native.weights import WeightsAndBounds


@dataclass(frozen=True, eq=False)
class StandardForm:
    """Minimize sum(costs |x| + slopes x + curvatures x^2 / 2) + `constant`, within the limits.

    Each array has a number for every variable of `equations`, or one for all. A variable with
    a curvature has no limits. An H whose place is in `balls` must lie in that one too.
    """

    equations: Equations
    costs: Array
    lower: Array
    upper: Array
    linear_costs: Array = field(default_factory=lambda: np.zeros(1))
    hessian_diagonal: Array = field(default_factory=lambda: np.zeros(1))
    constant: float = 0.0
    balls: Mapping[int, Ball] = field(default_factory=dict)

    @classmethod
    def of(
        cls, space: AffineSet, weights: WeightsAndBounds, ball: Ball | None = None
    ) -> StandardForm:
        """The least weighted 1-norm in a set."""
        costs, lower, upper = (
            each.ravel() if each.size == 1 else np.broadcast_to(each, space.origin.shape).ravel()
            for each in (weights.finite_costs, *weights.bounds())
        )
        return cls(Equations([space]), costs, lower, upper, balls={0: ball} if ball else {})

    @cached_property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @cached_property
    def is_quadratic(self) -> bool:
        return bool(self.hessian_diagonal.any())

    @property
    def is_conic(self) -> bool:
        """Whether it is more than a linear program."""
        return self.is_quadratic or bool(self.balls)

    @cached_property
    def is_norm(self) -> bool:
        """Whether the objective is a weighted 1-norm and nothing else."""
        return not (self.is_quadratic or self.linear_costs.any() or self.constant)

    def each(self, values: Array) -> Array:
        """One of the arrays, with a number for every variable."""
        return np.broadcast_to(values, self.equations.size)

    def block_part(self, values: Array, at: int) -> Array:
        """The same for one H, in a shape that broadcasts to it."""
        return values.reshape(1, 1) if values.size == 1 else self.equations.matrix(values, at)

    def clipped(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper) if self.has_bounds else x

    def clip_unknowns(self, w: Array) -> Array:
        """`clipped`, for the unknowns alone."""
        return np.clip(w, self.each(self.lower)[: len(w)], self.each(self.upper)[: len(w)])

    def value(self, x: Array) -> float:
        norm = float(
            np.abs(x).sum() * self.costs[0] if self.costs.size == 1 else np.abs(x) @ self.costs
        )
        if self.is_norm:
            return norm
        return norm + self.constant + float((self.linear_costs + self.hessian_diagonal * x / 2) @ x)

    def feasibility_problem(self) -> StandardForm:
        return StandardForm(self.equations, np.zeros(1), self.lower, self.upper, balls=self.balls)

    def recession_problem(self) -> StandardForm:
        """Its limits are those of the directions that may be followed for ever at a linear cost."""
        held = self.each(self.hessian_diagonal) > 0
        for at in self.balls:
            held[self.equations.places[at]] = True
        return replace(
            self,
            lower=np.where(np.isfinite(self.lower) | held, 0.0, -np.inf),
            upper=np.where(np.isfinite(self.upper) | held, 0.0, np.inf),
            balls={},
            hessian_diagonal=np.zeros(1),
            constant=0.0,
        )
