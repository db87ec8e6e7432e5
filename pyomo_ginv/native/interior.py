"""A primal-dual interior-point method for 1-norm programs (Mehrotra's predictor-corrector)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_ginv.errors import UnboundedError
from pyomo_ginv.linalg.inputs import Array
from pyomo_ginv.native.newton import Program, Solve

MAX_STEPS = 80
ROUGH_GAP = 1e-5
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
    """Blend the optimum of a similar program with a `share` of the cold start."""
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

    mean = np.vdot(parts, slacks) / parts.size
    _, d_parts, d_slacks, primal, dual = direction(-parts)
    reached = np.vdot(parts + min(1, primal) * d_parts, slacks + min(1, dual) * d_slacks)
    target = mean * (reached / parts.size / mean) ** 3
    pull = (target - d_parts * d_slacks) / slacks - parts
    dY, d_parts, d_slacks, primal, dual = direction(pull)

    # Gondzio's corrections lengthen the step, which pays while factoring is the main cost.
    for _ in range(min(3, program.order**3 // (20_000 * parts.size))):
        if min(primal, dual) > 0.9:
            break
        trial = parts + min(1, primal + 0.25) * d_parts
        trial *= slacks + min(1, dual + 0.25) * d_slacks
        pull = (
            pull + np.maximum(trial.clip(0.1 * target, 10 * target) - trial, -10 * target) / slacks
        )
        corrected = direction(pull)
        if min(1, corrected[3]) + min(1, corrected[4]) < min(1, primal) + min(1, dual) + 0.01:
            break
        dY, d_parts, d_slacks, primal, dual = corrected

    caution = 1 - min(0.02, max(1e-4, 100 * point.gap))
    primal, dual = min(1, caution * primal), min(1, caution * dual)
    return Point(point.Y + primal * dY, parts + primal * d_parts, slacks + dual * d_slacks)
