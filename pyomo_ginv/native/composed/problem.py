"""What is asked of the engine by a model, in the model's own units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ginv.errors import UnsuitableSolverError
from pyomo_ginv.linalg.affine import AffineSet, inverse_set, restricted_set
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.cuts import Cut
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import norm1
from pyomo_ginv.native.cut_sets import with_cuts
from pyomo_ginv.runtime import single_blas_thread
from pyomo_ginv.status import Status


@dataclass(frozen=True, eq=False)
class Piece:
    """One H: its equations, and the weights on |H Q|_1, on |H Q|_F^2 and on its nuclear norm.

    H Q is the violation of linear P2. `cuts` and `kept` are as in a `Relaxation`.
    """

    factors: Factorization
    properties: str
    cuts: tuple[Cut, ...] = ()
    kept: Array | None = None
    l1: float = 0.0
    frobenius: float = 0.0
    nuclear: float = 0.0

    @property
    def size(self) -> int:
        return math.prod(self.factors.shape)

    @property
    def seen(self) -> Factorization:
        """A squared or nuclear norm has no costs to carry the units."""
        return self.factors.in_capped_units if self.frobenius or self.nuclear else self.factors

    def penalty(self, H: Array) -> float:
        violation = self.factors.p2_violation(H) if self.l1 or self.frobenius else np.zeros(1)
        nuclear = self.nuclear and self.nuclear * np.linalg.norm(H, "nuc")
        return float(self.l1 * norm1(violation) + self.frobenius * np.sum(violation**2) + nuclear)

    def space(self, factors: Factorization) -> AffineSet:
        if self.properties != "P13":
            return inverse_set(factors, self.properties)
        space = (
            inverse_set(factors, "P13") if self.kept is None else restricted_set(factors, self.kept)
        )
        with single_blas_thread():
            return with_cuts(factors, space, self.cuts)


@dataclass(frozen=True, eq=False)
class Composed:
    """min costs |h| + linear w + |squares w|^2 / 2 + the pieces' terms + constant.

    The limits are lower <= rows w <= upper.
    w is h, the entries of each piece's H row by row, and then the other variables. For each of
    those, `owners` has the entry whose negative part it is, or -1.
    """

    pieces: Sequence[Piece]
    costs: Array
    linear: Array
    squares: Any
    rows: Any
    lower: Array
    upper: Array
    owners: Array
    constant: float = 0.0

    @property
    def is_bare(self) -> bool:
        """Whether the pieces stand alone."""
        return not (self.rows.shape[0] or self.squares.shape[0] or len(self.owners))

    def split(self, w: Array) -> list[Array]:
        """The part of w for each piece, in the shape of its H."""
        ends = np.cumsum([piece.size for piece in self.pieces])
        return [
            w[end - p.size : end].reshape(p.factors.shape[::-1])
            for p, end in zip(self.pieces, ends, strict=True)
        ]


@dataclass(frozen=True)
class Outcome:
    """`duals` are the slopes of the optimum in the rows' bounds. It is optimal or feasible."""

    w: Array
    duals: Array
    route: str
    status: Status


class TooManyRows(UnsuitableSolverError):
    """`row` is one of too many that would each add a line to the dense Newton matrix."""

    def __init__(self, row: int, count: int) -> None:
        super().__init__(row, count)
        self.row, self.count = row, count
