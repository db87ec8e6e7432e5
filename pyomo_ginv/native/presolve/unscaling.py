"""Undo the equilibration for a limit on noise, which is a round ball only for the unscaled H.

The equations stay well conditioned, since only orthonormal bases are used. They come from the
echelon form, because an SVD of the unscaled A would lose its small columns.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ginv.linalg.affine import AffineSet
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.ball import Ball
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.subspace import Subspace
from pyomo_ginv.linalg.zeros import drop_smallest
from pyomo_ginv.native.presolve.cost_scaling import geometric_mean_cost
from pyomo_ginv.native.presolve.reduction import Reduction
from pyomo_ginv.native.problem import Problem
from pyomo_ginv.native.solution import Solution, Values
from pyomo_ginv.native.weights import UNWEIGHTED, WeightsAndBounds
from pyomo_ginv.tolerances import ROUNDING

# A row or column this far in size from those that matter adds only roundoff, or is not used.
WIDEST_SCALE_RATIO = 1e12
# Below this share of H, an entry is dropped too if it is negligible in the scaled H.
NEGLIGIBLE_ENTRY = 1e-11


def unscale_for_ball(problem: Problem) -> Reduction | None:
    """Restate a block that has a ball and no cuts for the unscaled H. Transpose it first."""
    block = problem.scaled_block
    factors, ball = block.svd, block.ball
    if ball is None or not factors.has_units:
        return None
    upright = factors if factors.row_units is None else factors.transposed()
    level = upright.smallest_needed_unit
    units = np.clip(factors.line_units, level / WIDEST_SCALE_RATIO, level * WIDEST_SCALE_RATIO)
    sizes = units / units.max()  # at most 1, so what may be dropped here may be in the scaled H
    basis = _unscaled_row_space(upright, sizes.ravel())
    space = _replace_basis(block.space, basis, of_rows=upright is factors).translate_to(
        ball.centre / sizes
    )
    weights = block.weights.scaled(1 / sizes, 1.0)
    usual = geometric_mean_cost(weights.costs)
    is_plain = np.abs(weights.costs / usual - 1).max() <= ROUNDING
    own = replace(
        block,
        weights=WeightsAndBounds(
            UNWEIGHTED.costs if is_plain else weights.costs / usual, weights.lower, weights.upper
        ),
        given_space=space,
        start=block.start and replace(block.start, H=block.start.H / sizes),
        given_ball=Ball(space.origin, ball.radius * float(units.max())),
    )
    budget = block.zeroing_budget()
    # P4 mixes the columns of A, and P3 its rows, so their roundoff is that of the unscaled A.
    negligible = 0 if ("4" if upright is factors else "3") in block.properties else NEGLIGIBLE_ENTRY

    def primal(values: Values) -> Values:
        (H,) = values.entries
        is_negligible = np.abs(H) <= negligible * np.linalg.norm(H)
        if block.space.distance(X := H * sizes) > 2 * budget:
            # Roundoff here was real in a large row or column. Only the scaled H shows that error.
            miss = (X - block.space.project(X)) / sizes
            H = H - (miss - space.direction(miss))
        return Values([drop_smallest(H * sizes, budget, among=is_negligible)])

    def postsolve(solution: Solution) -> Solution:
        return solution.mapped(primal, lambda L: Values([L.entries[0] * (usual / sizes)]))

    return Reduction.single("unscaling: the limit on noise is a ball", Problem([own]), postsolve)


def _unscaled_row_space(factors: Factorization, sizes: Array) -> Array:
    """Return an orthonormal basis, which pivots on the largest columns to stay well conditioned."""
    form = factors.row_echelon
    return np.linalg.qr((form.rows * sizes / sizes[form.pivots, None]).T)[0]


def _replace_basis(space: AffineSet, basis: Array, *, of_rows: bool) -> AffineSet:
    """Return the set for another `basis` of A's row space, or of its column space."""
    if not of_rows:
        banned = Subspace(basis, space.banned.orthogonal) if space.banned.count else space.banned
        return replace(space, banned=banned)
    if space.constrained is None:
        return replace(space, left=Subspace(basis, orthogonal=True))
    return replace(space, constrained=Subspace(basis))
