"""The convex limits on noise, in the sub-blocks `noise_limit` and `output_noise_limit`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, quicksum, value

from pyomo_ginv.blocks.equations import dot, rewrite
from pyomo_ginv.blocks.seal import alteration, seal
from pyomo_ginv.errors import InputError
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.noise import frobenius, least_noise_inverse, lengths
from pyomo_ginv.options import noise_limit
from pyomo_ginv.runtime.memory import require_model_size

# The sub-block that holds the rows of each option.
PARTS = {"max_noise": "noise_limit", "max_output_noise": "output_noise_limit"}
# The name of those rows. Where Pyomo refuses one for an LP solver, it quotes this.
ROWS = "needs_ginv_clarabel_scs_or_gurobi"


def checked_limit(given: Any, name: str) -> Any:
    """Validate a limit on noise: a number, an expression of mutable Params, or None for none."""
    if not hasattr(given, "is_potentially_variable"):
        return noise_limit(given, name)
    if given.is_potentially_variable():
        raise InputError(f"{name} must be a number or a Param, not the variable '{given}'.")
    number = noise_limit(value(given), name)
    return number if given.is_constant() else given


def require_size_of_limits(factors: Factorization) -> None:
    """Refuse a limit on noise whose correlations would give it too many coefficients."""
    if (W := factors.row_covariance) is not None and W.root is not None:
        require_model_size(factors.shape[1] * int(np.count_nonzero(W.correlations)))


def _weights(factors: Factorization) -> tuple[Array, Array]:
    """Return what turns H into a map of errors of one size, and its rows' least deviations."""
    units, root = np.multiply(*factors.noise_units), factors.correlation_root
    least = least_noise_inverse(factors) / units
    weights = factors.scale_inverse(np.ones(least.shape)) / units
    return weights, lengths(least if root is None else least @ root)


def _variance(factors: Factorization, weights: Array, entries: Array) -> Any:
    """Return the variance of one output, whose row of H times `weights` acts on unit errors."""
    W, pairs = factors.row_covariance, zip(weights.tolist(), entries.tolist(), strict=True)
    if W is None or W.root is None:
        return quicksum((weight * entry) ** 2 for weight, entry in pairs)
    products = zip(W.correlations * weights, pairs, strict=True)
    return quicksum(entry * dot(row * weight, entries) for row, (weight, entry) in products)


def squared_noise(block: Any) -> Any:
    """Return the sum of the outputs' variances over the pseudoinverse's, as an expression."""
    if not (factors := block.factors).rank:  # the pseudoinverse is zero, and its noise counts as 1
        return 1 + quicksum(entry**2 for entry in block.H.values())
    require_size_of_limits(factors)
    weights, least = _weights(factors)
    rows = zip(weights / frobenius(least), block.entries(), strict=True)
    return quicksum(_variance(factors, *row) for row in rows)


def declare_noise_limits(block: Any, max_noise: Any, max_output_noise: Any) -> None:
    """Add the sub-blocks with the limits' quadratic rows, or rewrite those for a new A."""
    if not block.factors.rank:
        for name in PARTS.values():
            block.del_component(name)
        return
    if (part := block.component("noise_limit")) is not None:
        row = part.component(ROWS)
        row.set_value(squared_noise(block) <= row.upper)
        seal(part, row)
    elif max_noise is not None:
        block.noise_limit = part = Block(concrete=True)
        part.add_component(ROWS, row := Constraint(expr=squared_noise(block) <= max_noise**2))
        seal(part, row)
    if max_output_noise is not None:
        _declare_output_limits(block, max_output_noise)


def _declare_output_limits(block: Any, limit: Any) -> None:
    """An output that the pseudoinverse leaves at zero gets equations, since a cone would trouble
    solvers.
    """
    if (part := block.component("output_noise_limit")) is None:
        block.output_noise_limit = part = Block(concrete=True)
        part.add_component(ROWS, Constraint(block.columns))
    rows, (weights, least), H = part.component(ROWS), _weights(block.factors), block.entries()
    rows.clear()
    for i, label in enumerate(block.columns):
        if least[i]:
            rows[label] = _variance(block.factors, weights[i] / least[i], H[i]) <= limit**2
    places = ((int(i), j) for i in np.flatnonzero(least == 0) for j in range(H.shape[1]))
    zeros = (((i, j), dot(np.ones(1), H[i, [j]]) == 0) for i, j in places)
    seal(part, rows, rewrite(part, "zero_outputs", zeros))


def limits_in_force(block: Any) -> dict[str, float]:
    """Return the block's limits by their options' names, unless their rows are edited or off."""
    found = {}
    for option, name in PARTS.items():
        part = block.component(name)
        if hasattr(part, "sealed") and part.active and alteration(part) is None:
            square = next(iter(part.component(ROWS).values())).ub
            if square is not None and (limit := noise_limit(math.sqrt(square), option)):
                found[option] = limit
    return found
