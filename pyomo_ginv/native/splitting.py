"""The large route: matrix-free Douglas-Rachford splitting that stops on a proved gap.

The iteration is anchored (Halpern) and restarted, and its step follows the ratio of primal to
dual movement. It runs in float32 until that stops helping; every proof is made in float64.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator

import numpy as np

from pyomo_ginv.linalg.affine import AffineSet
from pyomo_ginv.linalg.inputs import Array
from pyomo_ginv.linalg.measures import norm1
from pyomo_ginv.linalg.polish import polish
from pyomo_ginv.linalg.vertex import merge_twin_rows
from pyomo_ginv.native.answer import Answer, Report
from pyomo_ginv.runtime import Deadline

ROUTE = "splitting"
MAX_STEPS = 200_000
SINGLE_PRECISION_FLOOR = 3e-6


class Splitting:
    """Douglas-Rachford on `state` = H + step * dual."""

    def __init__(self, space: AffineSet) -> None:
        self.exact_space, self.space = space, space.astype(np.float32)
        self.step = 1.5 * float(np.abs(space.origin).mean())
        self.state: Array = self.space.origin
        self.count = 0

    @property
    def dual(self) -> Array:
        return np.clip(self.state / self.step, -1, 1)

    @property
    def sparse(self) -> Array:
        return self.state - np.clip(self.state, -self.step, self.step)

    def feasible(self) -> Array:
        return self.exact_space.project(self.sparse.astype(float))

    def steps(self) -> Iterator[None]:
        while True:
            sparse, dual = self.sparse, self.dual
            residual = yield from self._until_restart()
            new_sparse, new_dual = self.sparse, self.dual
            moved, turned = np.linalg.norm(new_sparse - sparse), np.linalg.norm(new_dual - dual)
            if moved > 0 and turned > 0:
                self.step *= float(np.clip(1.5 * moved / turned / self.step, 1 / 9, 9) ** 0.5)
                self.state = new_sparse + self.step * new_dual
            if residual < SINGLE_PRECISION_FLOOR * np.linalg.norm(self.state):
                self.space, self.state = self.exact_space, self.state.astype(float)

    def _until_restart(self) -> Generator[None, None, float]:
        anchor = self.state
        first = previous = 0.0
        for k in range(1, MAX_STEPS):
            reflected = self.state - 2 * np.clip(self.state, -self.step, self.step)
            image = self.space.project(reflected)
            image *= 2
            image -= reflected
            self.count += 1
            if k % 5 == 1:
                residual = float(np.linalg.norm(image - self.state))
                first = first or residual
                stalled = previous < residual < 0.8 * first
                if k > 10 and (residual < 0.2 * first or stalled or k > 0.36 * self.count):
                    self.state = (self.state + image) / 2
                    yield
                    break
                previous = residual
            image -= anchor
            image *= k / (k + 1)
            image += anchor
            self.state = image
            yield
        return residual

    def lower_bound(self, rounds: int) -> tuple[float, Array]:
        dual = self.dual
        current = self.space.into_unit_box(dual - self.space.direction(dual), rounds).astype(float)
        return self.exact_space.lower_bound(current), current


def solve_by_splitting(
    space: AffineSet,
    gap: float,
    budget: float,
    deadline: Deadline,
    report: Report = lambda gap: None,
) -> Answer:
    """Minimize the 1-norm until `gap` is proved; `budget` is what zeroing may cost."""
    splitting = Splitting(space)
    best = space.origin
    bound, dual = space.lower_bound(np.sign(best)), np.sign(best)
    next_check = 40
    for _ in splitting.steps():
        last_chance = deadline.passed or splitting.count >= MAX_STEPS
        if splitting.count < next_check and not last_chance:
            continue
        # Winding up after the deadline may take a few steps more, never many.
        rounds = min(10, splitting.count // 4) if last_chance else 25
        new_bound, new_dual = splitting.lower_bound(rounds)
        if new_bound > bound:
            bound, dual = new_bound, new_dual
        best = min(best, splitting.feasible(), key=norm1)
        reached = 1 - bound / norm1(best)
        report(reached)
        if reached <= gap or last_chance:
            zeros = np.abs(splitting.dual) < 0.98
            if (merged := merge_twin_rows(space, best)) is not best:
                zeros |= ~merged.any(axis=1, keepdims=True)
            patience = 12 if gap > 3e-4 else 25  # more keeps more zeros, and takes longer
            H = polish(space, merged, zeros, budget, patience, deadline, splitting.space)
            solved = 1 - bound / norm1(H) <= gap
            if solved or last_chance:
                return Answer(H, ROUTE, solved, bound, dual)
        # The gap falls about like count ** -1.7, so look again when it should be closed.
        growth = float(np.clip(1.05 * (max(reached, 0) / gap) ** 0.6, 1.15, 2.5))
        next_check = max(splitting.count + 30, int(splitting.count * growth))
    raise AssertionError("the steps never end")
