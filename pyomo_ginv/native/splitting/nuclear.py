"""min |H|_1 + weight * (nuclear norm of H), by Douglas-Rachford on one copy of H for each norm.

One copy is soft-thresholded, the other has its singular values shrunk [1], and their mean is
projected on the affine set. Anderson acceleration [2] extrapolates from the last steps.

References
----------
.. [1] J.-F. Cai, E. Candes and Z. Shen, "A singular value thresholding algorithm for matrix
       completion", SIAM Journal on Optimization 20 (2010).
.. [2] A. Fu, J. Zhang and S. Boyd, "Anderson accelerated Douglas-Rachford splitting", SIAM
       Journal on Scientific Computing 42 (2020).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.linalg import lapack

from pyomo_ginv.linalg.affine import AffineSet, leading_directions, restricted_set
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.zeros import zeroing_budget
from pyomo_ginv.native.answer import Answer
from pyomo_ginv.native.certify import with_nuclear_norm
from pyomo_ginv.native.finish.polish import polish
from pyomo_ginv.runtime import Deadline, blas_threads_for

ROUTE = "nuclear splitting"
NUCLEAR_GAP = 1e-6
MAX_STEPS = 50_000
# The steps that Anderson's method remembers, and a cap of 160 MB on each of its two arrays.
MEMORY, MEMORY_ENTRIES = 30, 20_000_000
# The nuclear copy's step over the sparse copy's: the best on the paper's family.
STEP_RATIO = 5
# A proof takes BOX_ROUNDS projections, so it is tried only now and then.
CHECK_SPACING, BOX_ROUNDS = 25, 15
# The rest of the gap is left for making the zeros and the rank exact.
GAP_SHARE = 0.8


class NuclearSolver:
    """Keeps one copy of H for each norm, and starts each solve where the last one ended."""

    def __init__(self, factors: Factorization) -> None:
        self.factors = factors
        origin = factors.scaled_pinv
        self.step = float(np.abs(origin).mean())
        self.H, self.duals = origin, np.zeros((2, *origin.shape))

    def solve(self, space: AffineSet, weight: float, deadline: Deadline) -> Answer:
        steps = np.array([self.step, STEP_RATIO * self.step / max(weight, 1)]).reshape(2, 1, 1)
        shares = (1 / steps) / (1 / steps).sum()
        roots = np.sqrt(shares)

        def shrink(state: Array) -> tuple[Array, int]:
            sparse = state[0] - np.clip(state[0], -self.step, self.step)
            low_rank, rank = _shrink_singular_values(state[1], weight * steps[1].item())
            return np.stack([sparse, low_rank]), rank

        def residual(weighted: Array) -> Array:
            state = weighted / roots
            copies = shrink(state)[0]
            return roots * (space.project((shares * (2 * copies - state)).sum(axis=0)) - copies)

        with blas_threads_for(self.H.shape):
            start = roots * (self.H + steps * self.duals)
            for count, weighted in enumerate(_anderson(residual, start), start=1):
                last_chance = deadline.passed or count >= MAX_STEPS
                if count % CHECK_SPACING and not last_chance:
                    continue
                state = weighted / roots
                copies, rank = shrink(state)
                self.H, self.duals = space.project(copies[0]), (state - copies) / steps
                # The nuclear norm's multiplier is feasible as it is; fit the 1-norm's to it.
                fitted = space.into_box(self.duals[0], BOX_ROUNDS, others=self.duals[1])
                judged = partial(
                    with_nuclear_norm, space, weight, np.stack([fitted, self.duals[1]])
                )
                if judged(self.H, GAP_SHARE * NUCLEAR_GAP).is_final or last_chance:
                    H = self._with_exact_structure(space, copies, rank, deadline)
                    if (verdict := judged(H, NUCLEAR_GAP)).is_final or last_chance:
                        late = not verdict.is_final and deadline.passed
                        return Answer(H, ROUTE, verdict.is_final, late=late, verdict=verdict)
        raise AssertionError("the steps never end")

    def _with_exact_structure(
        self, space: AffineSet, copies: Array, rank: int, deadline: Deadline
    ) -> Array:
        """Combine the zeros of one copy with the rank of the other."""
        factors, (sparse, low_rank) = self.factors, copies
        if space.dimension == space.left.dimension * sparse.shape[1]:  # no cuts to respect
            kept, _ = leading_directions(factors, low_rank, max(0, rank - factors.rank))
            space = restricted_set(factors, kept)
        return polish(space, sparse, sparse == 0, zeroing_budget(factors), deadline=deadline)


def _shrink_singular_values(X: Array, amount: float) -> tuple[Array, int]:
    if X.shape[0] > X.shape[1]:
        shrunk, rank = _shrink_singular_values(X.T, amount)
        return shrunk.T, rank
    if amount < 1e-5 * np.linalg.norm(X):  # squaring would drown the values near `amount`
        vectors, values, _ = np.linalg.svd(X, full_matrices=False)
    else:
        squares, vectors, _ = lapack.dsyevd(X @ X.T)
        values = np.sqrt(np.maximum(squares, 0))
    kept = values > amount
    vectors = vectors[:, kept]
    return (vectors * (1 - amount / values[kept])) @ (vectors.T @ X), int(kept.sum())


def _anderson(residual: Callable[[Array], Array], state: Array) -> Iterator[Array]:
    """Accelerate state += residual(state); a step that makes the residual grow is undone."""
    shape = state.shape
    x, f = state.ravel(), residual(state).ravel()
    memory = max(2, min(MEMORY, MEMORY_ENTRIES // x.size))
    moves, changes = np.zeros((2, memory, x.size))
    gram, stored = np.zeros((memory, memory)), 0
    while True:
        used = min(stored, memory)
        trial = x + f
        if used and (size := gram[:used, :used].trace()) > 0:
            damped = gram[:used, :used] + 1e-8 * size * np.eye(used)
            trial -= np.linalg.solve(damped, changes[:used] @ f) @ moves[:used]
        trial_f = residual(trial.reshape(shape)).ravel()
        if used and trial_f @ trial_f > f @ f:
            stored = 0
        else:
            slot = stored % memory
            changes[slot] = trial_f - f
            moves[slot] = trial - x + changes[slot]
            gram[slot] = gram[:, slot] = changes @ changes[slot]
            x, f, stored = trial, trial_f, stored + 1
        yield x.reshape(shape)
