"""The one factorization of A that everything shares."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from pyomo_ginv.linalg.arrays import Array, Labels
from pyomo_ginv.linalg.subspace import Subspace


@dataclass(frozen=True, eq=False)
class Factorization:
    """A / scale = U diag(s) V', where scale makes s[0] * s[-1] equal to one.

    The paper's tolerances hold for that scaled matrix, whose inverses are H * scale.
    When `truncated`, `A` is the nearest matrix of the chosen rank instead of the input.
    """

    A: Array
    U: Array
    s: Array
    V: Array
    scale: float
    truncated: bool = False
    rows: Labels | None = None
    columns: Labels | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Factorization:
        return self  # immutable, so a cloned model shares it

    @property
    def shape(self) -> tuple[int, int]:
        return self.U.shape[0], self.V.shape[0]

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def condition(self) -> float:
        return float(self.s[0] / self.s[-1]) if self.rank else 1.0

    @cached_property
    def scaled_pinv(self) -> Array:
        return (self.V / self.s) @ self.U.T

    @cached_property
    def null_space(self) -> Subspace:
        return Subspace(self.V, orthogonal=True)

    @cached_property
    def left_null_space(self) -> Subspace:
        return Subspace(self.U, orthogonal=True)

    def p2_violation(self, H: Array) -> Array:
        """Return H A pinv(A) - H."""
        return (H @ self.U) @ self.U.T - H

    def transposed(self) -> Factorization:
        return replace(self, A=self.A.T, U=self.V, V=self.U, rows=self.columns, columns=self.rows)

    def scaled(self) -> Factorization:
        """The factorization of A / scale, without labels."""
        return replace(self, A=self.A / self.scale, scale=1.0, rows=None, columns=None)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        U, s, Vt = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # the fast driver occasionally fails to converge
        U, s, Vt = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return U, s, Vt
