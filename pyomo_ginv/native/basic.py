"""Inverses that can be had at once, for when time has run out."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from pyomo_ginv.errors import TimeLimitError
from pyomo_ginv.linalg.affine import inverse_set
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import row_norms, scaled_pseudoinverse, without_rounding_noise
from pyomo_ginv.linalg.zeros import zeroing_budget
from pyomo_ginv.native.duality.bounds import norm_bound
from pyomo_ginv.native.duality.statement import Statement
from pyomo_ginv.native.prices import NONE_ADMISSIBLE_YET, Prices
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.reductions.transposition import transposed
from pyomo_ginv.native.solution import BASIC, PSEUDOINVERSE


def basic_inverse(factors: Factorization, guide: Array | None = None) -> Array:
    """The scaled P123 inverse on r rows, preferring those where the inverse `guide` is large."""
    V = factors.V
    if factors.rank in (0, len(V)):
        return without_rounding_noise(factors, scaled_pseudoinverse(factors))
    weights = np.ones(len(V)) if guide is None else np.abs(guide).sum(axis=1)
    if guide is None and factors.column_units is not None:
        weights = factors.column_units
    # With a wider range of weights the rows could be all but dependent.
    weights = np.maximum(weights / weights.max(), 1e-2)
    order = np.arange(len(V))
    for at, other in enumerate(lapack.dgetrf(V * weights[:, None])[1]):
        order[[at, other]] = order[[other, at]]
    return on_rows(factors, order[: factors.rank])


def on_rows(factors: Factorization, rows: Array) -> Array:
    """The only scaled P123 inverse that is zero outside these r rows."""
    X, V = np.zeros(factors.shape[::-1]), factors.V
    origin = inverse_set(factors, "P123").origin
    X[rows] = np.linalg.solve(V[rows].T, V.T @ origin)
    return without_rounding_noise(factors, X)


def stand_in(
    factors: Factorization, properties: str, prices: Prices, objective: str = "l1"
) -> tuple[Array, str]:
    """The best inverse that needs no solving, and its name. It and `prices` are in A's units."""
    scaled = prices.scaled(factors.units, factors.scale)
    X, name = best_at_hand(Piece(factors, properties, scaled, objective=objective, is_scaled=True))
    return prices.clipped(factors.from_scaled(X)), name


def best_at_hand(piece: Piece, *found: tuple[Array, str]) -> tuple[Array, str]:
    """The best admissible one of those `found`, a basic inverse and the pseudoinverse.

    All are scaled, and each has its name. A column that no equation ties to others chooses alone.
    """
    if (reduction := transposed(Problem([piece]))) is not None:
        X, name = best_at_hand(reduction.problems[0].piece, *((X.T, name) for X, name in found))
        return X.T, name
    factors, properties, prices, objective = (
        piece.svd,
        piece.properties,
        piece.prices,
        piece.objective,
    )
    inverses = list(found)
    if "4" not in properties:
        inverses.append(
            (basic_inverse(factors, next((X for X, _ in found if X.any()), None)), BASIC)
        )
    inverses.append((without_rounding_noise(factors, scaled_pseudoinverse(factors)), PSEUDOINVERSE))
    alone = _uncoupled_columns(factors, properties) & (objective != "l21")
    scores = np.array([_scores(factors, prices, objective, X, alone) for X, _ in inverses])
    if np.isinf(scores.min(axis=0)).any():
        raise TimeLimitError(NONE_ADMISSIBLE_YET)
    chosen = scores.argmin(axis=0)
    return prices.clipped(np.choose(chosen, [X for X, _ in inverses])), inverses[chosen.min()][1]


def _uncoupled_columns(factors: Factorization, properties: str) -> Array:
    if properties == "P123":
        return factors.left_null_space.untouched(factors.noise)
    return np.full(factors.shape[0], properties == "P13")


def _scores(
    factors: Factorization, prices: Prices, objective: str, X: Array, alone: Array
) -> Array:
    """For each column, or for all together that are not `alone`; infinite beyond the limits."""
    if objective == "l21":
        return np.full(len(alone), row_norms(X / factors.units).sum())
    scores = (X != 0 if objective == "nnz" else prices.finite_costs * np.abs(X)).sum(
        axis=0, dtype=float
    )
    if prices.restricts:
        scores[np.linalg.norm(X - prices.clipped(X), axis=0) > zeroing_budget(factors)] = np.inf
    return np.where(alone, scores, scores[~alone].sum())


def quick_bound(factors: Factorization, prices: Prices) -> float:
    """A lower bound for the P13 inverses at `prices`, in A's own units."""
    space, prices = inverse_set(factors, "P13"), prices.scaled(factors.units, factors.scale)
    guess = np.sign(space.origin) * prices.costs
    return norm_bound(Statement.of(space, prices), space.origin, guess, gap=1)[0] / factors.scale
