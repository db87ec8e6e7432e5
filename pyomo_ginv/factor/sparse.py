"""What is known of a matrix that stays sparse, in place of an SVD."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.factor.left_null import LeftNullSpace
from pyomo_ginv.io.objects import Matrix
from pyomo_ginv.linalg.arrays import Array, Labels, Sparse, divide
from pyomo_ginv.linalg.factorization import Factorization, roundoff_level

# The gate allows a residual of 1e-8, or a hundred times eps for each unit of A's own condition.
GOOD_BASIS, BASIS_LOSS = 1e7, 100


@dataclass(frozen=True, eq=False)
class SparseFactorization:
    """One large component of A; or, if it `is_bundle`, many small ones, which may all be tiny.

    The names are those of `Factorization`. The `left_null` is among the rows, unless it
    `is_transposed`.
    """

    A: Sparse
    left_null: LeftNullSpace
    units: Array
    scale: float
    _: KW_ONLY
    is_bundle: bool = False
    has_tiny_parts: bool = False
    is_transposed: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape

    @property
    def rank(self) -> int:
        return len(self.left_null.independent)

    @property
    def condition(self) -> float:
        return self.left_null.condition

    @property
    def roundoff(self) -> float:
        return roundoff_level(self.condition)

    @property
    def worst_basis(self) -> float:
        """The inverse on a basis of a worse condition would miss by more than the gate allows."""
        return max(GOOD_BASIS, BASIS_LOSS * self.condition)

    @cached_property
    def scaled_A(self) -> Sparse:
        return sp.csr_array(divide(self.A, self.units.T * self.scale))

    def equations(self, *, symmetric: bool) -> tuple[Sparse, Sparse]:
        """matrix @ X = targets for a scaled inverse X, on independent rows.

        If `symmetric`, that is P13. Otherwise it is P1, if X is zero for the dependent rows.
        """
        left_null, rows = self.left_null, self.left_null.independent
        identity = sp.eye_array(self.shape[0], format="csr")
        targets = left_null.projector_rows if symmetric else sp.csc_array(identity[rows])
        return sp.csc_array(self.scaled_A[rows]), targets

    def transposed(self) -> SparseFactorization:
        return replace(self, A=self.A.T, units=self.units.T, is_transposed=not self.is_transposed)

    def uniformly_scaled(self) -> SparseFactorization:
        return replace(self, units=np.ones((1, 1)), scale=float(abs(self.A).max()))


class Component(NamedTuple):
    rows: Array
    columns: Array
    factors: Factorization | SparseFactorization


@dataclass(frozen=True, eq=False)
class Components:
    """A sparse `matrix` without its zero lines, in `parts` that are factored apart.

    `A` is what they are the factors of: `matrix` less its rounding noise, and cut to their ranks.
    """

    matrix: Matrix
    A: Sparse
    parts: Sequence[Component]

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape

    @cached_property
    def rank(self) -> int:
        return sum(part.factors.rank for part in self.parts)

    @cached_property
    def condition(self) -> float:
        return max((part.factors.condition for part in self.parts), default=1.0)

    @property
    def truncated(self) -> bool:
        return self.A is not self.matrix.values

    @property
    def rows(self) -> Labels | None:
        return self.matrix.rows

    @property
    def columns(self) -> Labels | None:
        return self.matrix.columns
