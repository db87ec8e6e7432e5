"""Noise: the Frobenius norm of an inverse over that of the pseudoinverse, which has the least.

White noise in b comes out of x = H b in proportion to that norm.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pyomo_ginv.linalg.arrays import Array, Sparse
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import scaled_pseudoinverse
from pyomo_ginv.linalg.parts import Part, parts_by_shape, stack_parts
from pyomo_ginv.tolerances import ROUNDING

# The singular values of a sparse A are found while that takes under about a second.
MEASURED_FLOPS = 2e9


def frobenius(X: Array) -> float:
    """BLAS scales as it goes, so squares of very large or small entries do not overflow."""
    return float(scipy.linalg.norm(X.ravel(), check_finite=False))


def noise_of(factors: Factorization, H: Array) -> float:
    """Return |H| / |pinv(A)| in the Frobenius norm."""
    X, least = factors.scale_inverse(H), scaled_pseudoinverse(factors)
    return _ratio(frobenius(X / factors.line_units), frobenius(least / factors.line_units))


def sparse_noise_of(A: Sparse, H: Sparse) -> float | None:
    """Return |H| / |pinv(A)| for a sparse A, from an SVD of each component.

    Return None if the components are too large, or if rounding hides a singular value.
    """
    if (stacks := measurable_parts(A)) is None:
        return None
    # A H is a projector, so its diagonal adds up to the rank of each component.
    diagonal, reciprocals = sp.csr_array(A).multiply(H.T).sum(axis=1), [np.zeros(0)]
    for rows, columns in stacks:
        values = np.linalg.svd(stack_parts(A, rows, columns), compute_uv=False)
        counts = np.arange(values.shape[1]) < diagonal[rows].sum(axis=1, keepdims=True) - 0.5
        if (values <= ROUNDING * values[:, :1])[counts].any():
            return None
        reciprocals.append(1 / values[counts])
    return _ratio(frobenius(H.data), frobenius(np.concatenate(reciprocals)))


def measurable_parts(A: Sparse) -> list[Part] | None:
    """Return the components of A if their SVDs are cheap enough to take, or else None."""
    stacks = parts_by_shape(A)
    flops = sum(
        rows.size * columns.shape[1] * min(rows.shape[1], columns.shape[1])
        for rows, columns in stacks
    )
    return stacks if flops <= MEASURED_FLOPS else None


def _ratio(norm: float, least: float) -> float:
    if not least:  # A is zero
        return math.inf if norm else 1.0
    return max(1.0, norm / least)
