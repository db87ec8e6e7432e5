"""Look for the directions of null(A') along which extra rank saves the most 1-norm.

This is Douglas-Rachford between the 1-norm and the nonconvex set of inverses of a given
rank, with a threshold that cools. It only proposes directions, so float32 is enough.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_ginv.linalg.affine import AffineSet, leading_directions, restricted_set
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.inputs import Array
from pyomo_ginv.linalg.measures import norm1
from pyomo_ginv.linalg.polish import polish
from pyomo_ginv.linalg.subspace import Subspace, span
from pyomo_ginv.runtime import Deadline, blas_threads_for

STEPS = 400
NEWTON_STEPS = 8
# The share of the 1-norm that we give up for exact zeros.
NEGLIGIBLE = 2e-7
OVERRELAXATION = 1.5
# The first and last threshold of each sweep, in units of the mean entry of H.
SWEEPS = ((4.0, 0.05), (4.0, 0.05), (2.0, 0.02))


def search_directions(
    factors: Factorization, H13: Array, counts: Sequence[int], seed: int, deadline: Deadline
) -> dict[int, Array]:
    """Return, for each of `counts`, that many directions as columns."""
    search = _Search(factors, H13 * factors.scale, seed)
    order = sorted(counts)
    best = dict.fromkeys(order, _Found(np.inf, search.start, search.start == 0))
    H = search.start
    with blas_threads_for(H13.shape), np.errstate(invalid="ignore"):  # see Engine.solve
        for hot, cold in SWEEPS:  # up, down and up, each rank starting from its neighbour
            for count in order:
                found = search.cool(H, count, hot, cold, deadline)
                best[count] = min(best[count], found, key=lambda found: found.norm)
                H = best[count].H
            order.reverse()
        return {
            count: _directions(factors, found, count, deadline) for count, found in best.items()
        }


class _Found(NamedTuple):
    norm: float
    H: Array
    zeros: Array


def _directions(factors: Factorization, found: _Found, count: int, deadline: Deadline) -> Array:
    H = found.H.astype(float)
    sharp = _sharpened(factors, H, found.zeros, count, deadline)
    if sharp is not None and norm1(sharp) <= found.norm * (1 + 1e-5):
        H = sharp
    return leading_directions(factors, H, count)[0]


def without_tiny_entries(factors: Factorization, H: Array, count: int, deadline: Deadline) -> Array:
    """An LP on directions that are slightly off has tiny entries where better ones give zeros."""
    scaled = H * factors.scale
    with blas_threads_for(H.shape):
        for level in (1e-3, 1e-5):
            tiny = np.abs(scaled) <= level * np.abs(scaled).mean()
            if not scaled[tiny].any():
                break
            sharp = _sharpened(factors, scaled, tiny, count, deadline)
            if sharp is None or np.count_nonzero(sharp) >= np.count_nonzero(H):
                continue
            if norm1(sharp) <= norm1(scaled) * (1 + NEGLIGIBLE):
                return sharp / factors.scale
    return H


def _sharpened(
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


class _Search:
    def __init__(self, factors: Factorization, H13: Array, seed: int) -> None:
        self.start = H13.astype(np.float32)
        self.unit = float(np.abs(self.start).mean())
        self.origin = factors.scaled_pinv.astype(np.float32)
        self.U = factors.U.astype(np.float32)
        self.null_space = factors.null_space.astype(np.float32)
        self.rng = np.random.default_rng(seed)

    def cool(self, H: Array, count: int, hot: float, cold: float, deadline: Deadline) -> _Found:
        threshold, cooling = hot * self.unit, (cold / hot) ** (1 / STEPS)
        state = H + 0.1 * self.unit * self.rng.standard_normal(H.shape, dtype=np.float32)
        best = _Found(np.inf, H, H == 0)
        for _ in range(STEPS):
            deadline.enforce()
            excess = np.clip(state, -threshold, threshold)
            sparse = state - excess
            excess *= cooling
            threshold *= cooling
            H = self._project(sparse - excess, count)
            state = sparse + excess + OVERRELAXATION * (H - sparse)
            if (value := float(np.abs(H).sum())) < best.norm:
                best = _Found(value, H, sparse == 0)
        return best

    def _project(self, X: Array, count: int) -> Array:
        """The nearest P13 inverse whose part on null(A') has rank `count`."""
        basis = None if self.null_space.orthogonal else self.null_space.vectors
        Y = self.null_space.project_columns(X) if basis is None else basis.T @ X
        reflexive = (Y @ self.U) @ self.U.T
        Y = reflexive + _truncate(Y - reflexive, count)
        return self.origin + (Y if basis is None else basis @ Y)


def _truncate(W: Array, count: int) -> Array:
    if W.shape[0] > W.shape[1]:
        return _truncate(W.T, count).T
    leading = lapack.ssyevd(W @ W.T)[1][:, -count:]
    return leading @ (leading.T @ W)
