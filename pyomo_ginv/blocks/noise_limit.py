"""The convex constraint |H|_F <= max_noise |pinv(A)|_F, in a sub-block named `noise_limit`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, quicksum, value

from pyomo_ginv.blocks.seal import alteration, seal
from pyomo_ginv.errors import InputError
from pyomo_ginv.linalg.ball import Ball
from pyomo_ginv.options import noise_limit


def checked_limit(given: Any) -> Any:
    """Validate `max_noise`: a number, an expression of mutable Params, or None for no limit."""
    if not hasattr(given, "is_potentially_variable"):
        return noise_limit(given)
    if given.is_potentially_variable():
        raise InputError(f"max_noise must be a number or a Param, not the variable '{given}'.")
    number = noise_limit(value(given))
    return number if given.is_constant() else given


def squared_noise(block: Any) -> Any:
    """Return |H|^2 / |pinv(A)|^2, in the Frobenius norm, as an expression."""
    if not block.factors.rank:  # the pseudoinverse is zero, and its noise counts as 1
        return 1 + quicksum(entry**2 for entry in block.H.values())
    ball = Ball.of(factors := block.factors, 1.0)
    weights = factors.scale_inverse(np.ones(ball.centre.shape)) / ball.units / ball.largest_norm
    pairs = zip(weights.ravel().tolist(), block.H.values(), strict=True)
    return quicksum((weight * entry) ** 2 for weight, entry in pairs)


def declare_noise_limit(block: Any, max_noise: Any) -> None:
    """Add the sub-block `noise_limit` with its one quadratic row, or rewrite that for a new A."""
    if not block.factors.rank:
        block.del_component("noise_limit")
        return
    if (part := block.component("noise_limit")) is None:
        block.noise_limit = part = Block(concrete=True)
        # Where Pyomo refuses the row for an LP solver, it quotes this name.
        part.needs_ginv_clarabel_scs_or_gurobi = row = Constraint(
            expr=squared_noise(block) <= max_noise**2
        )
    else:
        row = part.needs_ginv_clarabel_scs_or_gurobi
        row.set_value(squared_noise(block) <= row.upper)
    seal(part, row)


def limit_in_force(block: Any) -> float | None:
    """Return the block's `max_noise`, or None if its row is absent, edited or deactivated."""
    part = block.component("noise_limit")
    if not hasattr(part, "sealed") or not part.active or alteration(part) is not None:
        return None
    square = part.needs_ginv_clarabel_scs_or_gurobi.ub
    return None if square is None else noise_limit(math.sqrt(square))
