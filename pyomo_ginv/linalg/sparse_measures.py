"""How well a sparse H inverts a sparse A from the right, without any dense matrix."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from pyomo_ginv.linalg.arrays import Array, Sparse

# Random probes estimate a Frobenius norm to within a third, nineteen times in twenty.
PROBES = 16


def column_peaks(A: Sparse) -> Array:
    return abs(A).max(axis=0).toarray().ravel()


def right_inverse_residuals(A: Sparse, H: Sparse) -> tuple[float, dict[str, float]]:
    """The exact relative residual of A H = I, which implies P1 to P3, and those of P1 to P4.

    P1, P2 and P4 are estimated, since their products can be far denser than A and H.
    """
    (m, n), rng, norm = A.shape, np.random.default_rng(0), np.linalg.norm
    peaks = column_peaks(A)
    units = np.where(peaks > 0, peaks, 1)[:, None]
    miss = A @ H - scipy.sparse.eye_array(m)
    wide, tall = rng.standard_normal((n, PROBES)), rng.standard_normal((m, PROBES))
    image = A @ (wide / units)

    def relative(error: Array, reference: Array) -> float:
        return float(norm(error) / (norm(reference) or 1))

    product = H @ (A @ wide)
    return float(norm(miss.data) / np.sqrt(m)), {
        "P1": relative(miss @ image, image),
        "P2": relative(units * (H @ (miss @ tall)), units * (H @ tall)),
        "P3": float(norm((miss - miss.T).data) / np.sqrt(m)),
        "P4": relative(product - A.T @ (H.T @ wide), product),
    }


def one_sided_residuals(A: Sparse, H: Sparse) -> tuple[float, dict[str, float]]:
    """As a right inverse of a wide A, and as a left inverse of a tall one."""
    if A.shape[0] <= A.shape[1]:
        return right_inverse_residuals(A, H)
    miss, flipped = right_inverse_residuals(A.T, H.T)
    return miss, {**flipped, "P3": flipped["P4"], "P4": flipped["P3"]}
