"""The one factorization of A that everything shares."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from pyomo_ginv.errors import InputError
from pyomo_ginv.linalg.inputs import EPS, Array, Labels, as_matrix
from pyomo_ginv.linalg.rank import choose_rank, rounding_level
from pyomo_ginv.linalg.subspace import Subspace
from pyomo_ginv.runtime import blas_threads_for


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


def factorize(A: Any, rank: int | None = None, rtol: float | None = None) -> Factorization:
    if isinstance(A, Factorization):
        return A
    matrix = as_matrix(A)
    peak = float(np.abs(matrix.values).max()) or 1.0
    if not 1e-280 < peak < 1e280:
        raise InputError(f"The largest entry of A is {peak:.1e}, near float64's limit. Rescale A.")
    with blas_threads_for(matrix.values.shape):
        U, s, Vt = svd(matrix.values / peak)
    r = choose_rank(matrix, s, rank, rtol)
    truncated = bool(r < len(s) and s[r] > rounding_level(matrix.values.shape, EPS) * s[0])
    U, s, V = np.ascontiguousarray(U[:, :r]), s[:r], np.ascontiguousarray(Vt[:r].T)
    values = (U * (s * peak)) @ V.T if truncated else matrix.values
    middle = float(np.sqrt(s[0] * s[-1])) if r else 1.0
    s = s / middle
    for array in (values, U, s, V):
        array.flags.writeable = False
    return Factorization(values, U, s, V, peak * middle, truncated, matrix.rows, matrix.columns)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        U, s, Vt = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # the fast driver occasionally fails to converge
        U, s, Vt = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return U, s, Vt
