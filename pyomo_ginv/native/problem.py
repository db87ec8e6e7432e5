"""The one description of what the engine is asked."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property

import numpy as np

from pyomo_ginv.factor.sparse import Components, SparseFactorization
from pyomo_ginv.linalg.affine import AffineSet, inverse_set, restricted_set
from pyomo_ginv.linalg.arrays import Array, divide
from pyomo_ginv.linalg.ball import Ball
from pyomo_ginv.linalg.cuts import Cut, projector_columns
from pyomo_ginv.linalg.factorization import Factorization, fixed_row_tolerance
from pyomo_ginv.linalg.measures import norm1
from pyomo_ginv.linalg.sparse_measures import PROBES, largest_singular_value
from pyomo_ginv.linalg.subspace import Subspace, span
from pyomo_ginv.linalg.zeros import budget_from_norms, zeroing_budget
from pyomo_ginv.native.column_lps import ColumnGroups
from pyomo_ginv.native.cut_sets import impose_cuts
from pyomo_ginv.native.side_constraints import SideConstraints
from pyomo_ginv.native.solution import Values, WarmStart
from pyomo_ginv.native.weights import UNWEIGHTED, WeightsAndBounds
from pyomo_ginv.runtime.threads import single_blas_thread
from pyomo_ginv.tolerances import EXACT_RESIDUAL


@dataclass(frozen=True, eq=False)
class Block:
    """One H: the set that it lies in, and what it costs. H Q is its violation of linear P2.

    Attributes
    ----------
    objective
        "l1" for the 1-norm at `weights`; "nnz" for that, made sparser; "l21" for the row 2-norms.
    max_noise
        The most that the Frobenius norm of H may be, over the pseudoinverse's.
    symmetric
        That A and `weights` are, so that the `symmetric_part` of H is wanted. Back ends that can
        keep their iterates symmetric do, as the mean of H and its transpose has fewer zeros.
    cuts, kept, reflexive_rows
        Parts of P2 that a P13 inverse must satisfy: single equations, all but those along the
        columns of `kept`, and those of whole rows.
    l1, frobenius, nuclear
        The weights on the 1-norm of `violation_weights` * H Q, on |H Q|_F^2, and on the nuclear norm.
    slopes
        Adds <slopes, H>, which is to depend on H Q alone.
    is_scaled
        Whether H is in the equal units of `factors` already, and not in A's own.
    given_space, given_ball, columns
        Set by reductions: the set, where it is known or is no longer the whole one; the same for
        the limit on noise; and the only columns that are asked for.
    start
        Where splitting under a limit on noise may begin.
    """

    factors: Factorization | SparseFactorization | Components
    properties: str
    weights: WeightsAndBounds = UNWEIGHTED
    _: KW_ONLY
    objective: str = "l1"
    max_noise: float | None = None
    symmetric: bool = False
    cuts: tuple[Cut, ...] = ()
    kept: Array | None = None
    p2_rows: Sequence[int] = ()
    l1: float = 0.0
    violation_weights: Array = field(default_factory=lambda: np.ones((1, 1)))
    frobenius: float = 0.0
    nuclear: float = 0.0
    linear_costs: Array | None = None
    is_scaled: bool = False
    given_space: AffineSet | None = None
    given_ball: Ball | None = None
    columns: ColumnGroups | None = None
    start: WarmStart | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.factors.shape[::-1] if self.given_space is None else self.space.origin.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_sparse(self) -> bool:
        """Whether A stays sparse. It then has no `svd`, and no `space` unless one is given."""
        return not isinstance(self.factors, Factorization)

    @property
    def keeps_symmetry(self) -> bool:
        """Whether a symmetric H is symmetric in `space` too."""
        return self.symmetric and not self.is_sparse and not self.svd.has_units

    def part(
        self, factors: Factorization | SparseFactorization, rows: Array, columns: Array
    ) -> Block:
        """For those lines of A, which have these `factors`."""
        is_symmetric = self.symmetric and np.array_equal(rows, columns)
        weights = self.weights.part(columns, rows)
        return replace(self, factors=factors, weights=weights, symmetric=is_symmetric)

    @property
    def is_restricted(self) -> bool:
        return bool(self.cuts or self.kept is not None or self.p2_rows)

    @property
    def is_penalized(self) -> bool:
        return bool(self.l1 or self.frobenius or self.nuclear or self.linear_costs is not None)

    @property
    def is_decomposable(self) -> bool:
        """Whether it asks only for `properties` and a 1-norm, which is what can be taken apart."""
        return not (self.is_restricted or self.is_penalized or self.objective == "l21")

    @property
    def svd(self) -> Factorization:
        """The factors to work with. Only a 1-norm has costs that can carry A's units."""
        assert isinstance(self.factors, Factorization)
        has_rows_to_choose = self.objective == "l21" and self.factors.rank < self.factors.shape[1]
        has_no_costs = self.frobenius or self.nuclear or has_rows_to_choose
        return self.factors.partly_scaled if has_no_costs and not self.is_scaled else self.factors

    @property
    def sparse(self) -> SparseFactorization:
        """The factors of a component that stays sparse."""
        assert isinstance(self.factors, SparseFactorization)
        return self.factors

    @property
    def units(self) -> Array:
        """H * units * scale lies in `space`."""
        return np.ones((1, 1)) if self.is_scaled else self.working_factors.units

    @property
    def scale(self) -> float:
        return 1.0 if self.is_scaled else self.working_factors.scale

    @property
    def working_factors(self) -> Factorization | SparseFactorization:
        return self.sparse if self.is_sparse else self.svd

    def scale_inverse(self, H: Array) -> Array:
        return H * (self.units * self.scale)

    def unscale_inverse(self, X: Array) -> Array:
        return divide(X, self.units * self.scale)

    @cached_property
    def space(self) -> AffineSet:
        return self.given_space or self.space_in(self.svd)

    @cached_property
    def ball(self) -> Ball | None:
        """The limit on noise, in the units of `space`."""
        if self.max_noise is None:
            return None
        return self.given_ball or Ball.of(self.svd, self.max_noise)

    def space_in(self, factors: Factorization) -> AffineSet:
        if self.properties != "P13":
            return inverse_set(factors, self.properties)
        if self.p2_rows:
            tied = Subspace(span(projector_columns(factors.V, self.p2_rows)))
            return replace(inverse_set(factors, "P123"), tied=tied)
        space = (
            inverse_set(factors, "P13") if self.kept is None else restricted_set(factors, self.kept)
        )
        with single_blas_thread(wanted=bool(self.cuts)):
            return impose_cuts(factors, space, self.cuts)

    @property
    def fixed_rows(self) -> Array:
        """Mark the rows that are the same in every H of the set, in a column."""
        if self.is_sparse:
            probes = np.random.default_rng(0).standard_normal((self.shape[0], PROBES)) / PROBES**0.5
            moves = np.linalg.norm(self.space.left.project_columns(probes), axis=1, keepdims=True)
            return moves <= fixed_row_tolerance(self.sparse.condition)
        return self.svd.fixed_rows[:, None] & ("3" in self.properties)

    def zeroing_budget(self, residual: float = EXACT_RESIDUAL / 10) -> float:
        if not self.is_sparse:
            return zeroing_budget(self.svd, residual)
        A = self.sparse.scaled_A
        return budget_from_norms(residual, np.linalg.norm(A.data), largest_singular_value(A))

    def penalty(self, H: Array) -> float:
        violation = self.svd.p2_violation(H) if self.l1 or self.frobenius else np.zeros(1)
        nuclear = self.nuclear and self.nuclear * np.linalg.norm(H, "nuc")
        linear = self.l1 * norm1(self.violation_weights * violation)
        return float(linear + self.frobenius * np.sum(violation**2) + nuclear)


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize what the `blocks` cost, and what the `side` adds. A bare array has no side."""

    blocks: Sequence[Block]
    side_constraints: SideConstraints | None = None

    @property
    def block(self) -> Block:
        """The only one, where there is no side."""
        (block,) = self.blocks
        return block

    @property
    def limits_noise(self) -> bool:
        return any(block.max_noise is not None for block in self.blocks)

    def unknowns(self, entries: Sequence[Array], others: float = 0.0) -> Array:
        """A vector laid out like the side's unknowns, from what broadcasts to each H."""
        shaped = [np.broadcast_to(H, p.shape) for H, p in zip(entries, self.blocks, strict=True)]
        count = 0 if self.side_constraints is None else len(self.side_constraints.owners)
        return Values(shaped, others=np.full(count, others)).unknowns

    @property
    def origin(self) -> Array:
        return self.unknowns([block.space.origin for block in self.blocks])

    @property
    def moving(self) -> Array:
        """1 for each unknown, but 0 in the fixed rows."""
        return self.unknowns([1.0 - block.fixed_rows for block in self.blocks], others=1.0)

    def split(self, w: Array) -> Values:
        """The parts of a vector of unknowns, as views of it."""
        *parts, others = np.split(w, np.cumsum([block.size for block in self.blocks]))
        shaped = [part.reshape(p.shape) for part, p in zip(parts, self.blocks, strict=True)]
        return Values(shaped, others=others)

    def clipped(self, point: Values) -> Values:
        """Within the bounds of each unknown, to the last digit."""
        if self.side_constraints is None:
            return Values([self.block.weights.clipped(point.entries[0])])
        return self.split(
            np.clip(
                point.unknowns,
                self.side_constraints.bounds.least,
                self.side_constraints.bounds.most,
            )
        )
