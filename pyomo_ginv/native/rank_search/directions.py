"""Look for the directions of null(A') along which extra rank saves the most 1-norm.

This is Douglas-Rachford between the 1-norm and the nonconvex set of inverses of a given
rank, with a threshold that cools. It only proposes directions, so float32 is enough. On
the nonconvex case see G. Li and T. K. Pong, Mathematical Programming 159 (2016).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_ginv.linalg.affine import leading_directions
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import inverse_rank, norm1
from pyomo_ginv.native.rank_search.exact_zeros import sharpened
from pyomo_ginv.native.rank_search.top_ranks import silencing_rows
from pyomo_ginv.runtime import Deadline, blas_threads_for

# Four times as many steps lower the price by only 0.002.
STEPS = 400
# Longer steps leave poor local minima sooner; near 2 they do not settle.
OVERRELAXATION = 1.5
# The first and last threshold of each sweep, in units of the mean entry of H.
SWEEPS = ((4.0, 0.05), (4.0, 0.05), (2.0, 0.02))


def search_directions(
    factors: Factorization, H13: Array, counts: Sequence[int], seed: int, deadline: Deadline
) -> dict[int, Array]:
    """Return, for each of `counts`, that many directions as columns."""
    search = _Search(factors, factors.to_scaled(H13), seed)
    order = sorted(counts)
    best = dict.fromkeys(order, _Found(np.inf, search.start, search.start == 0))
    H: Array = search.start
    with blas_threads_for(H13.shape), np.errstate(invalid="ignore"):  # see Engine.solve
        for hot, cold in SWEEPS:  # up, down and up, each rank starting from its neighbour
            for count in order:
                found = search.cool(H, count, hot, cold, deadline)
                best[count] = min(best[count], found, key=lambda found: found.norm)
                H = best[count].H
            order.reverse()
        proposals = {k: _cleaned(factors, found, k, deadline) for k, found in best.items()}
        # Near the top the prices are smaller than the search can resolve, so try LPs as well.
        count = inverse_rank(factors, H13) - factors.rank - 1
        if count in proposals:
            for H in silencing_rows(factors, factors.to_scaled(H13), deadline):
                fits = inverse_rank(factors, factors.from_scaled(H)) <= factors.rank + count
                if not fits or norm1(H) > norm1(proposals[count]) * (1 + 1e-4):
                    break
                proposals[count], count = min(proposals[count], H, key=norm1), count - 1
                if count not in proposals:
                    break
        return {k: leading_directions(factors, H, k)[0] for k, H in proposals.items()}


class _Found(NamedTuple):
    norm: float
    H: Array
    zeros: Array


def _cleaned(factors: Factorization, found: _Found, count: int, deadline: Deadline) -> Array:
    H = found.H.astype(float)
    sharp = sharpened(factors, H, found.zeros, count, deadline)
    return sharp if sharp is not None and norm1(sharp) <= found.norm * (1 + 1e-5) else H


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
