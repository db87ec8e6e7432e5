"""From the middle of a face of tied optima to a sparse vertex of it, by perturbed costs.

Under a small random change of the costs the optimum is unique, and still optimal for the true
ones: O. Mangasarian and R. Meyer, "Nonlinear perturbation of linear programs", SIAM Journal on
Control and Optimization 17 (1979). So small a change would drown in rounding. But on the feasible
set the objective is, up to a constant, the slacks times the parts; and those can be divided by
the size of the change and capped, which leaves a well-scaled problem with the same optimum.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ginv.linalg.affine import AffineSet
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.interior.path import Point
from pyomo_ginv.native.interior.program import Program

# The relative size of the change, and so the most that the value can rise.
PERTURBATION = 1e-8
# Caps on the price of leaving the face, tried in turn: a low one is quicker, a high one surer.
LEAVING_PRICES = (1e3, 1e6)
# Entries below this share of the mean are all pushed to zero alike.
SMALL_SHARE = 1e-2


def tie_breaker(
    program: Program, point: Point, Y: Array, zeros: Array, leaving_price: float
) -> tuple[Program, Array]:
    """The program whose optimum is a vertex of the face through Y, and Y in its terms."""
    space, sizes = program.space, np.abs(program.values(Y))
    if program.curvature:  # tied optima all share the squared term's argument
        assert program.penalized is not None
        kept = program.penalized_part(Y)
        space = AffineSet(space.origin + space.left.basis @ kept, space.left, program.penalized)
        Y = Y - kept
    # The slope of the square root: vertices with many zeros are then the cheap ones.
    change = np.random.default_rng(0).uniform(1, 1.5, sizes.shape)
    change /= np.sqrt(sizes / (sizes[0].mean() or 1) + SMALL_SHARE)
    slopes = (
        np.where(zeros, leaving_price, np.minimum(point.slacks / PERTURBATION, leaving_price))
        + change
    )
    return replace(program, space=space, curvature=0.0, cost=None, slopes=slopes), Y
