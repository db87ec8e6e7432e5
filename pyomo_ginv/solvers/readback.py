"""Read H from a solved block, and remove what the solver's tolerances left in it."""

from __future__ import annotations

from functools import partial

import numpy as np

from pyomo_ginv.blocks.base import PenroseBlockData, excess_of_noise
from pyomo_ginv.blocks.noise_limit import limit_in_force
from pyomo_ginv.linalg.affine import AffineSet, inverse_set, restricted_set
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.ball import Ball
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import scaled_violation
from pyomo_ginv.linalg.zeros import zeroing_budget
from pyomo_ginv.native.crossover.noise_limit import kept_in
from pyomo_ginv.native.crossover.polish import polish_within, snapped
from pyomo_ginv.native.weights import PLAIN, Prices
from pyomo_ginv.results.verify import allowance
from pyomo_ginv.runtime.deadline import NEVER
from pyomo_ginv.tolerances import P2_TOLERANCE, SOLVER_RESIDUAL


def polished_inverse(
    block: PenroseBlockData, properties: str, kept: Array | None = None, prices: Prices = PLAIN
) -> Array:
    """`kept` are the directions of a restriction to a subspace; `prices` hold scaled bounds."""
    factors = block.factors
    if factors.rank == 0 and not block.value().any():
        return block.value()
    if (symptom := excess_of_noise(block, H := block.value(check=False))) is not None:
        raise block.poor_solve(symptom)
    if properties == "P13" and scaled_violation(factors, H).max() <= P2_TOLERANCE / 10:
        properties = "P123"
    if properties == "P13" and kept is not None:
        return _snap(block, factors, restricted_set(factors, kept), H, prices)
    return _snap(block, factors, inverse_set(factors, properties), H, prices)


def _snap(
    block: PenroseBlockData, factors: Factorization, space: AffineSet, H: Array, prices: Prices
) -> Array:
    H = factors.to_scaled(H)
    miss = H - space.project(H)
    size = max(np.linalg.norm(space.origin), np.linalg.norm(H))
    if not (distance := np.linalg.norm(miss) / size) <= allowance(factors, SOLVER_RESIDUAL):
        raise block.poor_solve(f"is {distance:.1e} (relative) away from satisfying its equations")
    if factors.rank == 0:
        return factors.from_scaled(H)
    X = snapped(factors, space, prices, H, float(np.abs(miss).max()))
    if (limit := limit_in_force(block)) is not None:
        within = partial(
            polish_within, prices, space, budget=zeroing_budget(factors), deadline=NEVER
        )
        X = prices.clipped(kept_in(Ball.of(factors, limit), X, within))
    return factors.from_scaled(X)
