"""A problem as the interior-point method sees it: terms, each a price times |offset + M Y|."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_ginv.linalg.affine import AffineSet
from pyomo_ginv.linalg.arrays import ROUNDING, Array
from pyomo_ginv.linalg.subspace import Subspace
from pyomo_ginv.native.duality.equations import Equations
from pyomo_ginv.native.duality.statement import Statement
from pyomo_ginv.native.prices import PLAIN, Prices

# What breaking a bound costs, beside a mean cost of 1: an exact penalty, as for a forbidden entry.
BOUND_PRICE = 1e6
# The price of a term that stands for no bound at all.
IDLE_PRICE = 1e-12


@dataclass(frozen=True, eq=False)
class Program:
    """min |H|_c + l1_weight |H Q|_c + curvature / 2 |H Q|_F^2 + <cost, H> over `space`.

    |.|_c is the 1-norm weighted by `prices`, whose bounds add a term each. Q projects rows on
    `penalized`. Without `eliminate`, steps shun the Schur complement: slower, but surer near
    degeneracy. `slopes` replaces the prices of all terms; see `box`.
    """

    space: AffineSet
    penalized: Subspace | None = None
    l1_weight: float = 0.0
    curvature: float = 0.0
    cost: Array | None = None
    eliminate: bool = True
    prices: Prices = PLAIN
    forbidden: Array | bool = False
    slopes: Array | None = None

    @property
    def is_plain(self) -> bool:
        """Whether nothing of P2 is priced."""
        return not self.l1_weight and not self.curvature and self.cost is None

    @property
    def shape(self) -> tuple[int, int]:
        """That of Y."""
        return self.space.left.dimension, self.space.origin.shape[1]

    def penalized_part(self, Y: Array) -> Array:
        assert self.penalized is not None
        return self.penalized.project_rows(Y)

    def forward(self, Y: Array) -> Array:
        """Return M Y, which broadcasts to (terms, n, m)."""
        V = self.space.left.basis
        if not self.l1_weight:
            return (V @ Y)[None]
        return V @ np.stack([Y, self.l1_weight * self.penalized_part(Y)])

    def adjoint(self, X: Array) -> Array:
        V = self.space.left.basis
        if not self.l1_weight:
            return V.T @ (X[0] if len(X) == 1 else X.sum(axis=0))
        return V.T @ X[0] + self.l1_weight * self.penalized_part(V.T @ X[1])

    def values(self, Y: Array) -> Array:
        return self.offset + self.forward(Y)

    def objective(self, Y: Array) -> float:
        values = self.values(Y)
        total = np.maximum(self.box[0] * values, -self.box[1] * values).sum()
        if self.curvature:
            total += self.curvature / 2 * np.sum(self.penalized_part(Y) ** 2)
        return float(total if self.cost is None else total + np.vdot(self.cost, values[0]))

    def gradient(self, Y: Array, dual: Array) -> Array:
        """That of the Lagrangian, along the set."""
        gradient = self.adjoint(dual)
        if self.cost is not None:
            gradient += self.space.left.basis.T @ self.cost
        if self.curvature:
            gradient += self.curvature * self.penalized_part(Y)
        return self.space.project_coordinates(gradient)

    @cached_property
    def statement(self) -> Statement:
        """The same problem for `certify`, in which H Q is a variable of its own."""
        plain = Statement.of(self.space, self.prices)
        slopes = np.zeros(1) if self.cost is None else self.cost.ravel()
        if not self.l1_weight and not self.curvature:
            return replace(plain, slopes=slopes)
        assert self.penalized is not None

        # Multipliers of P2 are a slope on H Q. Stated there, they leave the 1-norm's box centred.
        on_penalty = 0 * slopes if self.cost is None else self.penalized_part(self.cost).ravel()
        on_penalty = on_penalty * bool(self.curvature)
        left = slopes - on_penalty
        left *= np.abs(left) > ROUNDING * np.abs(slopes).max()

        def both(first: Array | float, second: Array | float) -> Array:
            size = self.space.origin.size
            return np.concatenate([np.broadcast_to(side, size) for side in (first, second)])

        return Statement(
            Equations([self.space], penalized=[(0, self.penalized)]),
            both(plain.costs, self.l1_weight * plain.costs),
            both(plain.lower, -np.inf),
            both(plain.upper, np.inf),
            both(left, on_penalty),
            both(0, self.curvature),
        )

    def multipliers(self, Y: Array, dual: Array) -> tuple[Array, Array | None]:
        """Those of H and of H Q, from those of the terms; they leave out `cost`."""
        own = dual[0] if self.l1_weight else dual.sum(axis=0)
        if not self.l1_weight and not self.curvature:
            return own, None
        bent = self.curvature * self.space.left.basis @ self.penalized_part(Y)
        return own, bent + self.l1_weight * dual[-1]

    @cached_property
    def bounds(self) -> list[tuple[Array, Array]]:
        """For each side that has one: where the bound lies, and its term's two prices."""
        origin, found = self.space.origin, []
        for side, limit in enumerate((self.prices.upper, self.prices.lower)):
            # A bound too far away to bind would only bring its rounding.
            if (real := np.abs(limit) < 1e8 * (np.abs(origin).max() or 1)).any():
                prices = np.full((2, *origin.shape), IDLE_PRICE)
                prices[side] = np.where(real, BOUND_PRICE, IDLE_PRICE)
                found.append((np.where(real, limit, 0), prices))
        return found

    @cached_property
    def offset(self) -> Array:
        origin = self.space.origin
        if self.l1_weight:
            return np.stack([origin, np.zeros_like(origin)])
        return np.stack([origin, *(origin - limit for limit, _ in self.bounds)])

    @cached_property
    def box(self) -> Array:
        """The price of each value above zero, and below; it broadcasts to (2, terms, n, m)."""
        if self.slopes is not None:
            return self.slopes
        own = np.stack([self.prices.costs] * 2)
        if not self.bounds:
            return own[:, None]
        return np.stack(np.broadcast_arrays(own, *(prices for _, prices in self.bounds)), axis=1)

    @property
    def is_graded(self) -> bool:
        return not self.prices.is_plain

    @property
    def free_rows(self) -> Subspace:
        whole = Subspace.whole(self.shape[1])
        return self.space.banned.complement if self.space.tied is None else whole

    @property
    def direct_order(self) -> int:
        return self.shape[0] * self.free_rows.dimension

    @property
    def _schur_order(self) -> float:
        k, m = self.shape
        equations = k * m - self.space.dimension
        if not self.eliminate or self.l1_weight or (self.curvature and equations):
            return np.inf
        return k * self.penalized.dimension if self.curvature and self.penalized else equations

    @property
    def is_direct(self) -> bool:
        if self._schur_order == np.inf:
            return True
        return self.space.is_product and self.direct_order <= self._schur_order

    @property
    def order(self) -> int:
        """The order of the one dense matrix that a step factors."""
        return int(self.direct_order if self.is_direct else self._schur_order)

    @property
    def entries(self) -> int:
        """The number of entries in the largest array of a step."""
        (n, m), k = self.space.origin.shape, self.shape[0]
        return int(max(self.order**2, m * k * n))

    @property
    def flops(self) -> float:
        """Of one step. The many small blocks count twelvefold, because BLAS is slow on them."""
        (n, m), k = self.space.origin.shape, self.shape[0]
        return float(self.order**3 / 3 + self.order**2 * m + 12 * m * k * k * n)
