"""A limit on noise is a round ball only in A's own units, so splitting works in those.

The equations stay as well conditioned as in equal units, since only orthonormal bases are used.
They come from the echelon form: the SVD of `Factorization.in_own_units` loses the small columns.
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
from pyomo_ginv.native.presolve.cost_scaling import middle_cost
from pyomo_ginv.native.presolve.reduction import Reduction
from pyomo_ginv.native.problem import Problem
from pyomo_ginv.native.solution import Solution, Values
from pyomo_ginv.native.weights import PLAIN, Prices
from pyomo_ginv.tolerances import ROUNDING

# A line that is this far from those that matter adds only rounding to either norm, or is not used.
WIDEST = 1e12
# Below this share of H, an entry is dropped too if it is negligible in equal units.
DUST = 1e-11


def in_own_units(problem: Problem) -> Reduction | None:
    """For a scaled piece with a ball, without cuts, and after transposition."""
    piece = problem.piece
    factors, ball = piece.svd, piece.ball
    if ball is None or not factors.has_units:
        return None
    upright = factors if factors.row_units is None else factors.transposed()
    level = upright.least_needed_unit
    units = np.clip(factors.line_units, level / WIDEST, level * WIDEST)
    sizes = units / units.max()  # at most 1, so what may be dropped here may be in equal units
    basis = _stretched_row_space(upright, sizes.ravel())
    space = _with_basis(piece.space, basis, of_rows=upright is factors).through(ball.centre / sizes)
    prices = piece.prices.scaled(1 / sizes, 1.0)
    usual = middle_cost(prices.costs)
    is_plain = np.abs(prices.costs / usual - 1).max() <= ROUNDING
    own = replace(
        piece,
        prices=Prices(
            PLAIN.costs if is_plain else prices.costs / usual, prices.lower, prices.upper
        ),
        given_space=space,
        start=piece.start and replace(piece.start, H=piece.start.H / sizes),
        given_ball=Ball(space.origin, ball.radius * float(units.max())),
    )
    budget = piece.zeroing_budget()
    # P4 mixes the columns of A, and P3 its rows, so their rounding is that of A's own units.
    dust = 0 if ("4" if upright is factors else "3") in piece.properties else DUST

    def primal(values: Values) -> Values:
        (H,) = values.entries
        is_dust = np.abs(H) <= dust * np.linalg.norm(H)
        if piece.space.distance(X := H * sizes) > 2 * budget:
            # Rounding here was real in a large line. Only equal units can measure that miss.
            miss = (X - piece.space.project(X)) / sizes
            H = H - (miss - space.direction(miss))
        return Values([drop_smallest(H * sizes, budget, among=is_dust)])

    def back(solution: Solution) -> Solution:
        return solution.mapped(primal, lambda L: Values([L.entries[0] * (usual / sizes)]))

    return Reduction.to_one("own units: the limit on noise is a ball", Problem([own]), back)


def _stretched_row_space(factors: Factorization, sizes: Array) -> Array:
    """An orthonormal basis. Its pivots are on the largest columns, so it is well conditioned."""
    form = factors.row_echelon
    return np.linalg.qr((form.rows * sizes / sizes[form.pivots, None]).T)[0]


def _with_basis(space: AffineSet, basis: Array, *, of_rows: bool) -> AffineSet:
    """`basis` spans the rows of A, or its columns."""
    if not of_rows:
        banned = Subspace(basis, space.banned.orthogonal) if space.banned.count else space.banned
        return replace(space, banned=banned)
    if space.tied is None:
        return replace(space, left=Subspace(basis, orthogonal=True))
    return replace(space, tied=Subspace(basis))
