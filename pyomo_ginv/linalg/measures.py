"""How well H inverts A, measured on A itself and without any large square matrix."""

from __future__ import annotations

import numpy as np

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization

# The paper's tolerances, which apply to H * Factorization.scale.
P2_TOLERANCE = 1e-6
RANK_TOLERANCE = 1e-5

EXACT_RESIDUAL = 1e-8


def norm1(H: Array) -> float:
    return float(np.abs(H).sum())


def row_norms(H: Array) -> Array:
    peak = np.abs(H).max() or 1.0  # squares of very large or small entries would overflow
    return np.linalg.norm(H / peak, axis=1) * peak


def penrose_residuals(A: Array, H: Array) -> dict[str, float]:
    """Return the relative Frobenius residuals of P1 to P4."""
    if A.shape[0] < A.shape[1]:
        flipped = penrose_residuals(A.T, H.T)
        return {**flipped, "P3": flipped["P4"], "P4": flipped["P3"]}
    peak = np.abs(A).max() or 1.0
    A, H = A / peak, H * peak
    HA = H @ A
    return {
        "P1": _relative(A @ HA - A, A),
        "P2": _relative(HA @ H - H, H),
        "P3": _asymmetry(A, H),
        "P4": _relative(HA - HA.T, HA),
    }


def _relative(error: Array, reference: Array) -> float:
    return float(np.linalg.norm(error) / (np.linalg.norm(reference) or 1.0))


def _asymmetry(A: Array, H: Array) -> float:
    if A.shape[0] <= 2 * A.shape[1]:
        AH = A @ H
        return _relative(AH - AH.T, AH)
    # AH = Q W: split W into its part along Q and the rest, which is wholly asymmetric.
    Q, R = np.linalg.qr(A)
    W = R @ H
    square = W @ Q
    return float(np.hypot(_relative(square - square.T, W), 2**0.5 * _relative(W - square @ Q.T, W)))


def inverse_rank(factors: Factorization, H: Array) -> int:
    """The rank of a generalized inverse H, at the paper's tolerance."""
    scaled = H * factors.scale
    if np.linalg.norm(factors.p2_violation(scaled)) <= RANK_TOLERANCE:
        return factors.rank
    values = np.linalg.svd(scaled, compute_uv=False)
    return max(factors.rank, int(np.count_nonzero(values > RANK_TOLERANCE)))


def scaled_violation(factors: Factorization, H: Array) -> Array:
    """|H A pinv(A) - H|, in the units that `P2_TOLERANCE` applies to."""
    return np.abs(factors.p2_violation(H)) * factors.scale


def without_rounding_noise(H: Array) -> Array:
    """Zero the entries that only rounding has made nonzero."""
    return np.where(np.abs(H) <= 1e-13 * np.abs(H).max(), 0.0, H)


def pseudoinverse(factors: Factorization) -> Array:
    """pinv(A) in A's own units, with exact zeros."""
    return without_rounding_noise(factors.scaled_pinv) / factors.scale
