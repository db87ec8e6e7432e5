"""Tilt the directions that an inverse of given rank uses, until its tiny entries are zeros."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ginv.linalg.affine import AffineSet, leading_directions, restricted_set
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import norm1
from pyomo_ginv.linalg.subspace import Subspace, span
from pyomo_ginv.native.polish import polish
from pyomo_ginv.runtime import Deadline, blas_threads_for

NEWTON_STEPS = 8
# The share of the 1-norm that we give up for exact zeros.
NEGLIGIBLE = 2e-7


def without_tiny_entries(factors: Factorization, H: Array, count: int, deadline: Deadline) -> Array:
    """An LP on directions that are slightly off has tiny entries where better ones give zeros."""
    scaled = factors.to_scaled(H)
    with blas_threads_for(H.shape):
        for level in (1e-3, 1e-5):
            tiny = np.abs(scaled) <= level * np.abs(scaled).mean()
            if not scaled[tiny].any():
                break
            sharp = sharpened(factors, scaled, tiny, count, deadline)
            if sharp is None or np.count_nonzero(sharp) >= np.count_nonzero(H):
                continue
            if norm1(sharp) <= norm1(scaled) * (1 + NEGLIGIBLE):
                return factors.from_scaled(sharp)
    return H


def sharpened(
    factors: Factorization, H: Array, zeros: Array, count: int, deadline: Deadline
) -> Array | None:
    """Tilt the directions that H uses until most of `zeros` are exact (Gauss-Newton)."""
    noise = 1e-13 * np.linalg.norm(H)
    kept, miss = leading_directions(factors, H, count)[0], np.linalg.norm(H[zeros])
    for _ in range(NEWTON_STEPS):
        H = polish(_tangent_set(factors, H, kept), H, zeros, max(noise, 1e-3 * miss), 60, deadline)
        zeros = zeros & (H == 0)
        kept = leading_directions(factors, H, count)[0]
        H = restricted_set(factors, kept).project(H)
        if (miss := np.linalg.norm(H[zeros])) <= 10 * noise:
            return np.where(zeros, 0.0, H)
    return None


def _tangent_set(factors: Factorization, H: Array, kept: Array) -> AffineSet:
    """The inverses that have H's rank to first order."""
    used = span(factors.null_space.project_columns(H @ kept) / np.linalg.norm(H), 1e-12)
    tied = Subspace(np.hstack([factors.V, used]), orthogonal=True)
    return replace(restricted_set(factors, kept), tied=tied)
