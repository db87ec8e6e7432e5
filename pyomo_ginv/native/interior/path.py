"""The central path of a 1-norm program, by a primal-dual interior-point method.

The values x = offset + M Y are split as x = p - q with p, q >= 0 (`parts`). The multiplier L of
that equation lies in a box, and s = c - L, t = c + L are its `slacks`, for costs c. Each step is
Newton's on p s = q t = mu. Eliminating p, q, s and t leaves the system of `newton.py`, with the
weights W = 1 / (p / s + q / t).

References
----------
.. [1] S. Mehrotra, "On the implementation of a primal-dual interior point method", SIAM Journal
       on Optimization 2 (1992).
.. [2] J. Gondzio, "Multiple centrality corrections in a primal-dual method for linear
       programming", Computational Optimization and Applications 6 (1996).
.. [3] A. Skajaa, E. Andersen and Y. Ye, "Warmstarting the homogeneous and self-dual interior
       point method", Mathematical Programming Computation 5 (2013).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_ginv.errors import UnboundedError
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.interior.newton import Program, Solve

# About four times what a solve usually takes.
MAX_STEPS = 80
# Above this gap a float32 factor gives steps as long as an exact one.
ROUGH_GAP = 1e-5
# A correction of [2] aims this much beyond the step at hand, for products within a factor
# SPREAD of the target, and is kept if it gains LEAST_GAIN. LONG_STEP is long enough as it is.
AMBITION, SPREAD, LEAST_GAIN, LONG_STEP = 0.25, 10, 0.01, 0.9
MOST_CORRECTIONS = 3
# A correction pays once order ** 3, the cost of factoring, is this many times the variables.
CORRECTION_COST = 20_000
# A step stops this share short of the boundary: the first early on, the second near the end.
FAR_MARGIN, NEAR_MARGIN = 0.02, 1e-4
SIGNS = np.array([1.0, -1.0]).reshape(2, 1, 1, 1)


@dataclass(frozen=True)
class Point:
    """offset + M Y = parts[0] - parts[1]; the multipliers are 1 - slacks[0] = slacks[1] - 1."""

    Y: Array
    parts: Array
    slacks: Array

    @property
    def dual(self) -> Array:
        return (self.slacks[1] - self.slacks[0]) / 2

    @property
    def gap(self) -> float:
        return float(np.vdot(self.parts, self.slacks) / self.parts.sum())

    def zeros(self) -> Array:
        """The entries that are heading for zero faster than their multipliers for a bound."""
        sizes = self.parts.sum(axis=0)
        return sizes < sizes.mean() * self.slacks.min(axis=0)


def cold_start(program: Program) -> Point:
    values = program.offset
    margin = 0.5 * np.abs(values[0]).mean()
    parts = np.maximum(SIGNS * values, 0) + margin
    parts[:, 1:] *= min(1.0, program.l1_weight)
    Y = np.zeros((program.space.left.dimension, values.shape[2]))
    return Point(Y, parts, np.ones_like(parts))


def warm_start(program: Program, earlier: Point, share: float) -> Point:
    """Blend the optimum of a similar program with a `share` of the cold start, as in [3]."""
    cold = cold_start(program)
    Y = (1 - share) * program.space.project_coordinates(earlier.Y)
    values = program.offset + program.forward(Y)
    parts = np.maximum(SIGNS * values, 0) + share * cold.parts.min(axis=0)
    return Point(Y, parts, (1 - share) * earlier.slacks + share * cold.slacks)


def central_path(program: Program, point: Point) -> Iterator[tuple[Point, float]]:
    """Yield ever better points with their dual infeasibility; each satisfies the equations."""
    cost = 0.0 if program.cost is None else program.space.left.basis.T @ program.cost
    for _ in range(MAX_STEPS):
        gradient = program.adjoint(point.dual) + cost
        if program.curvature:
            gradient += program.curvature * program.penalized_part(point.Y)
        gradient = program.space.project_coordinates(gradient)
        yield point, float(np.abs(gradient).max())
        if program.cost is not None and not program.curvature:
            _refuse_descent_ray(program, point.Y)
        try:
            point = _step(program, point, gradient)
        except np.linalg.LinAlgError:
            return
        if not np.isfinite(point.gap):
            return


def _refuse_descent_ray(program: Program, Y: Array) -> None:
    ray = program.forward(Y)
    growth, gain = np.abs(ray).sum(axis=(0, 1)), (program.cost * ray[0]).sum(axis=0)
    if program.l1_weight or program.space.dimension < Y.size:  # the columns move together
        growth, gain = growth.sum(), gain.sum()
    if np.any(growth * (1 + 1e-9) + gain < 0):
        raise UnboundedError("The subproblem is unbounded: the multipliers outweigh the 1-norm.")


def _longest_step(relative_change: Array) -> float:
    return 1 / max(-float(relative_change.min()), 1e-3)


def _step(program: Program, point: Point, gradient: Array) -> Point:
    parts, slacks = point.parts, point.slacks
    ratios = parts / slacks
    weights = 1 / (ratios[0] + ratios[1])
    solve: Solve = program.factor(
        weights, program.curvature, rough=program.eliminate and point.gap > ROUGH_GAP
    )

    def direction(pull: Array) -> tuple[Array, Array, Array, float, float]:
        drift = weights * (pull[0] - pull[1])
        dY = solve(program.adjoint(drift) - gradient)
        d_slacks = SIGNS * (drift - weights * program.forward(dY))
        d_parts = pull - ratios * d_slacks
        primal, dual = _longest_step(d_parts / parts), _longest_step(d_slacks / slacks)
        if program.curvature:  # the gradient depends on Y, so the two must move alike
            primal = dual = min(primal, dual)
        return dY, d_parts, d_slacks, primal, dual

    # [1]: the step toward mu = 0 predicts; its progress, cubed, sets the corrector's target.
    mean = np.vdot(parts, slacks) / parts.size
    _, d_parts, d_slacks, primal, dual = direction(-parts)
    reached = np.vdot(parts + min(1, primal) * d_parts, slacks + min(1, dual) * d_slacks)
    target = mean * (reached / parts.size / mean) ** 3
    pull = (target - d_parts * d_slacks) / slacks - parts
    dY, d_parts, d_slacks, primal, dual = direction(pull)

    # [2]: pull the outlying products back, which lengthens the step.
    for _ in range(min(MOST_CORRECTIONS, program.order**3 // (CORRECTION_COST * parts.size))):
        if min(primal, dual) > LONG_STEP:
            break
        trial = parts + min(1, primal + AMBITION) * d_parts
        trial *= slacks + min(1, dual + AMBITION) * d_slacks
        shortfall = trial.clip(target / SPREAD, SPREAD * target) - trial
        pull = pull + np.maximum(shortfall, -SPREAD * target) / slacks
        corrected = direction(pull)
        if min(1, corrected[3]) + min(1, corrected[4]) < min(1, primal) + min(1, dual) + LEAST_GAIN:
            break
        dY, d_parts, d_slacks, primal, dual = corrected

    caution = 1 - min(FAR_MARGIN, max(NEAR_MARGIN, 100 * point.gap))
    primal, dual = min(1, caution * primal), min(1, caution * dual)
    return Point(point.Y + primal * dY, parts + primal * d_parts, slacks + dual * d_slacks)
