"""The multipliers of a proved optimum, in the form that becomes duals and reduced costs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.noise import frobenius
from pyomo_ginv.native.certify import Certifier
from pyomo_ginv.native.duality.ball_gap import ball_gap_of_block
from pyomo_ginv.native.problem import Problem
from pyomo_ginv.native.solution import Solution, Values
from pyomo_ginv.runtime.threads import blas_threads_for
from pyomo_ginv.tolerances import EXACT_GAP


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Multipliers that satisfy the KKT conditions. Their `entries` are subgradients of the 1-norms.

    By the position of a block, `on_noise` has the multiplier of noise^2 <= max_noise^2, and
    `forces` has what that limit, or a nuclear norm, adds to the gradient in H.
    """

    multipliers: Values
    on_noise: Mapping[int, float]
    forces: Mapping[int, Array]


def compute_sensitivity(problem: Problem, solution: Solution) -> Sensitivity | None:
    """Return the multipliers of a model's optimum; or None at a noise of 1, where none exist."""
    blocks, found = problem.blocks, solution.multipliers
    if found is None or any(block.max_noise == 1 for block in blocks):
        return None
    certifier = Certifier(problem, EXACT_GAP)
    form_map, form = certifier.form_map, certifier.form_map.form
    # The standard form has no nuclear norm, and so could not prove such an optimum.
    forces = {
        at: found.penalties[at]
        for at, block in enumerate(blocks)
        if block.nuclear and at in found.penalties
    }
    with blas_threads_for(blocks[0].shape):
        x, z = certifier.optimality_certificate(solution)
    z, on_noise = form_map.flatten_multipliers(found) if forces else z.copy(), {}
    for at, ball in form.balls.items():
        slack = ball_gap_of_block(form, at, z - form.linear_costs, x)
        form.equations.matrix(z, at)[:] -= slack.force
        # The limit is about zero, not about the centre; the equations take up the difference.
        to_centre = slack.multiplier * ball.centre / (ball.units * ball.radius) ** 2
        forces[at] = blocks[at].scale_inverse(slack.force + to_centre)
        on_noise[at] = (
            slack.multiplier / 2 * (frobenius(ball.centre / ball.units) / ball.radius) ** 2
        )
    return Sensitivity(form_map.multipliers(z, is_optimal=True), on_noise, forces)
