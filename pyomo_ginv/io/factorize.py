"""From a user's matrix to its `Factorization`."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_ginv.errors import InputError
from pyomo_ginv.io.objects import as_matrix
from pyomo_ginv.io.rank import choose_rank, rounding_level
from pyomo_ginv.linalg.arrays import EPS
from pyomo_ginv.linalg.factorization import Factorization, svd
from pyomo_ginv.runtime import blas_threads_for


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
