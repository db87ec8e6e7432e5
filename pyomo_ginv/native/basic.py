"""A sparse inverse at once, for when time has run out."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from pyomo_ginv.linalg.affine import TRANSPOSES, inverse_set
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import pseudoinverse, scaled_pseudoinverse, without_rounding_noise
from pyomo_ginv.native.problem import Prices

BASIC = "basic inverse"


def basic_inverse(
    factors: Factorization, guide: Array | None = None, origin: Array | None = None
) -> Array:
    """The scaled P123 inverse on r rows, preferring those where the inverse `guide` is large.

    With `origin`, it has the same A H as that inverse instead.
    """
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
    return on_rows(factors, order[: factors.rank], origin)


def on_rows(factors: Factorization, rows: Array, origin: Array | None = None) -> Array:
    """The only scaled P123 inverse that is zero outside these r rows."""
    X, V = np.zeros(factors.shape[::-1]), factors.V
    origin = inverse_set(factors, "P123").origin if origin is None else origin
    X[rows] = np.linalg.solve(V[rows].T, V.T @ origin)
    return without_rounding_noise(factors, X)


def stand_in(factors: Factorization, properties: str) -> Array:
    """A valid inverse in A's own units, as sparse as can be had without solving."""
    if properties in TRANSPOSES:
        return stand_in(factors.transposed(), TRANSPOSES[properties]).T
    return (
        pseudoinverse(factors) if "4" in properties else factors.from_scaled(basic_inverse(factors))
    )


def quick_bound(factors: Factorization, prices: Prices) -> float:
    """A lower bound for the P13 inverses at `prices`, in A's own units."""
    X, prices = factors.scaled_pinv, prices.scaled(factors.units, factors.scale)
    normal = factors.V @ (factors.V.T @ (np.sign(X) * prices.costs))
    return prices.proved(normal, float(np.vdot(normal, X)), X) / factors.scale
