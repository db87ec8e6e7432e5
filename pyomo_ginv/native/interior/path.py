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

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.backends.interior.kronecker import factored
from pyomo_ginv.native.duality.statement import SeemsUnbounded
from pyomo_ginv.native.interior.program import Program

# About four times what a solve usually takes.
MAX_STEPS = 100
# Above this gap a float32 factor gives steps as long as an exact one.
ROUGH_GAP = 1e-5
# A correction of [2] aims this much beyond the step at hand, for products within a factor
# SPREAD of the target, and is kept if it gains LEAST_GAIN. LONG_STEP is long enough as it is.
STEP_EXTENSION, SPREAD, LEAST_GAIN, LONG_STEP = 0.25, 10, 0.01, 0.9
MOST_CORRECTIONS = 3
# A correction pays once order ** 3, the cost of factoring, is this many times the variables.
CORRECTION_COST = 20_000
# A step stops this share short of the boundary: the first early on, the second near the end.
FAR_MARGIN, NEAR_MARGIN = 0.02, 1e-4
# In scaled units, a mean term below this is an optimum of zero, which has no relative gap.
LEAST_VALUE = 1e-12
# A ray is offered once it falls by clearly more than `certify` doubts.
RAY_MARGIN = 1e-7
Direction = Callable[[Array], tuple[Array, Array]]
"""From the weighted pull on the values, to dY and the fall of the multipliers."""
Newton = Callable[[Array], Direction]
"""Factors the system for given weights."""

# No weight exceeds that of a zero of price 1 by more than one over this.
DAMPING = 1e-3
SIGNS = np.array([1.0, -1.0]).reshape(2, 1, 1, 1)


@dataclass(frozen=True)
class Point:
    """offset + M Y = parts[0] - parts[1]; the multipliers are box[0] - slacks[0].

    `other_costs` is the size of what the objective holds beside these terms.
    """

    Y: Array
    parts: Array
    slacks: Array
    box: Array
    other_costs: float = 0.0

    @property
    def dual(self) -> Array:
        # From the smaller slack: beside a huge price, the larger has lost its digits.
        above, below = self.slacks
        return np.where(above < below, self.box[0] - above, below - self.box[1])

    @cached_property
    def gap(self) -> float:
        paid = (
            self.parts.sum() * self.box.flat[0]
            if self.box.size == 2
            else (self.parts * self.box).sum()
        )
        return float(
            np.vdot(self.parts, self.slacks)
            / max(paid + self.other_costs, LEAST_VALUE * self.parts.size)
        )

    @property
    def damping(self) -> float:
        """A dear zero would get the weight price^2 / mu, and drown all the others."""
        return DAMPING * float(np.vdot(self.parts, self.slacks)) / self.parts.size

    def zeros(self) -> Array:
        """The values that are heading for zero faster than their multipliers for a bound."""
        sizes = self.parts.sum(axis=0)
        return sizes < sizes[0].mean() * self.slacks.min(axis=0)


def centred(Y: Array, values: Array, box: Array) -> Point:
    """Multipliers as near zero as their box allows, and parts that make the products alike."""
    width = box.sum(axis=0)
    inside = np.minimum(width / 2, 0.5)
    parts = np.maximum(np.stack([values, -values]), 0)
    slacks = np.clip(box, inside, width - inside) + np.zeros_like(parts)
    product = max(float(np.vdot(parts, slacks)) / values.size, LEAST_VALUE)
    return Point(Y, parts + 0.5 * product / slacks, slacks, box)


def cold_start(program: Program, Y: Array | None = None) -> Point:
    Y = np.zeros(program.shape) if Y is None else Y
    point = centred(Y, program.values(Y), program.box)
    if program.l1_weight and program.slopes is None:  # that term starts at zero, and stays small
        point.parts[:, 1] *= min(1.0, program.l1_weight)
    return point


def warm_start(program: Program, earlier: Point, share: float) -> Point:
    """Blend the optimum of a similar program with a `share` of the cold start, as in [3]."""
    cold = cold_start(program)
    Y = (1 - share) * program.space.project_coordinates(earlier.Y)
    parts = np.maximum(SIGNS * program.values(Y), 0) + share * cold.parts.min(axis=0)
    return Point(Y, parts, (1 - share) * earlier.slacks + share * cold.slacks, cold.box)


def central_path(program: Program, point: Point) -> Iterator[tuple[Point, float]]:
    """Yield ever better points with their dual infeasibility; each Y satisfies the equations."""
    exact = program.box.size == 2
    for _ in range(MAX_STEPS):
        gradient = program.gradient(point.Y, point.dual)
        yield point, float(np.abs(gradient).max())
        if program.cost is not None and not program.curvature:
            _refuse_descent_ray(program, point.Y)
        miss = 0.0 if exact else program.values(point.Y) - point.parts[0] + point.parts[1]
        try:
            newton = _newton(program, point, gradient)
            with np.errstate(all="ignore"):  # a step that overflows ends the path, below
                point = step(
                    point,
                    newton,
                    miss,
                    program.order,
                    bool(program.curvature),
                    0.0 if exact else point.damping,
                )
        except np.linalg.LinAlgError:
            return
        if not np.isfinite(point.gap):
            return


def _newton(program: Program, point: Point, gradient: Array) -> Newton:
    def factor(weights: Array) -> Direction:
        rough = program.eliminate and program.box.size == 2 and point.gap > ROUGH_GAP
        solve = factored(program, weights, program.curvature, rough)

        def direction(drift: Array) -> tuple[Array, Array]:
            dY = solve(program.adjoint(drift) - gradient)
            return dY, drift - weights * program.forward(dY)

        return direction

    return factor


def _refuse_descent_ray(program: Program, Y: Array) -> None:
    ray = program.forward(Y)
    growth, gain = (
        (np.abs(ray) * program.box[0]).sum(axis=(0, 1)),
        (program.cost * ray[0]).sum(axis=0),
    )
    if program.l1_weight or program.space.dimension < Y.size:  # the columns move together
        growth, gain = growth.sum(), gain.sum()
    if np.any(falls := growth * (1 + RAY_MARGIN) + gain < 0):
        raise SeemsUnbounded(ray[0] * falls)


def _longest_step(relative_change: Array) -> float:
    return 1 / max(-float(relative_change.min()), 1e-3)


def step(
    point: Point, newton: Newton, miss: Any, order: int, together: bool, damping: Any = 0.0
) -> Point:
    """`miss` is how far the parts are from the values; `order` that of the matrix factored.

    With a quadratic objective the gradient depends on Y, so both sides must move `together`.
    `damping` caps the weights, which is a proximal term on the multipliers.
    """
    parts, slacks = point.parts, point.slacks
    ratios = parts / slacks
    weights = 1 / (ratios[0] + ratios[1] + damping)
    solve = newton(weights)

    def direction(pull: Array) -> tuple[Array, Array, Array, float, float]:
        dY, fall = solve(weights * (pull[0] - pull[1] - miss))
        d_slacks = np.stack([fall, -fall])
        d_parts = pull - ratios * d_slacks
        primal, dual = _longest_step(d_parts / parts), _longest_step(d_slacks / slacks)
        if together:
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
    for _ in range(min(MOST_CORRECTIONS, order**3 // (CORRECTION_COST * parts.size))):
        if min(primal, dual) > LONG_STEP:
            break
        trial = parts + min(1, primal + STEP_EXTENSION) * d_parts
        trial *= slacks + min(1, dual + STEP_EXTENSION) * d_slacks
        shortfall = trial.clip(target / SPREAD, SPREAD * target) - trial
        pull = pull + np.maximum(shortfall, -SPREAD * target) / slacks
        corrected = direction(pull)
        if min(1, corrected[3]) + min(1, corrected[4]) < min(1, primal) + min(1, dual) + LEAST_GAIN:
            break
        dY, d_parts, d_slacks, primal, dual = corrected

    caution = 1 - min(FAR_MARGIN, max(NEAR_MARGIN, 100 * point.gap))
    primal, dual = min(1, caution * primal), min(1, caution * dual)
    return Point(
        point.Y + primal * dY,
        parts + primal * d_parts,
        slacks + dual * d_slacks,
        point.box,
        point.other_costs,
    )
