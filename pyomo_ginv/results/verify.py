"""The gate that every H passes on its way to the user."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from pyomo_ginv.errors import InaccurateError, SolverError, warn
from pyomo_ginv.factor.rank import NOTABLE_RESIDUAL, WORST_RESIDUAL, conditioning_advice
from pyomo_ginv.factor.sparse import SparseFactorization
from pyomo_ginv.io.objects import Matrix
from pyomo_ginv.linalg.arrays import EPS, Array, Sparse
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import (
    EXACT_RESIDUAL,
    inverse_rank,
    norm1,
    penrose_residuals,
    residuals_as_given,
)
from pyomo_ginv.linalg.sparse_measures import one_sided_residuals
from pyomo_ginv.results.inverse import Inverse
from pyomo_ginv.results.text import listed
from pyomo_ginv.runtime import blas_threads_for
from pyomo_ginv.status import Status

# Merely storing the H of an ill-conditioned A costs about eps * condition; this is the margin.
STORAGE_MARGIN = 100


def allowance(factors: Factorization, tolerance: float) -> float:
    """The residual up to which a property holds, for the gate, `check` and a block alike."""
    return max(tolerance, min(WORST_RESIDUAL, STORAGE_MARGIN * EPS * factors.condition))


def passes(factors: Factorization, H: Array, properties: str, tolerance: float) -> bool:
    """Whether `verified` would let H through."""
    residuals = penrose_residuals(factors, H)
    return all(residuals[f"P{digit}"] <= allowance(factors, tolerance) for digit in properties[1:])


def verified(
    factors: Factorization | SparseFactorization,
    H: Array | Sparse,
    properties: str,
    *,
    status: Status,
    solver: str,
    lower_bound: float | None = None,
    value: float | None = None,
    tolerance: float = EXACT_RESIDUAL,
    objective: str = "l1",
    notes: Sequence[str] = (),
    shortfall: float = 0.0,
) -> Inverse:
    """Check the Penrose equations on A itself, and raise `SolverError` if one fails.

    `value` is what `lower_bound` refers to, if not the 1-norm. It may be below the bound by
    `shortfall`, where the bound is for a set that H is only near.
    """
    stored: Factorization | Matrix
    if isinstance(factors, SparseFactorization):
        H, stored = scipy.sparse.csr_array(H), factors.matrix
        residuals, rank = _one_sided(factors, H), factors.rank
    else:
        H, stored = np.array(H, order="C") + 0.0, factors  # adding turns -0.0 into 0.0
        H.flags.writeable = False
        with blas_threads_for(H.shape):
            residuals = _accurate(factors, H, properties, tolerance)
            rank = factors.rank if "2" in properties else inverse_rank(factors, H)
        notes, tolerance = (*notes, *truncation_note(factors, H)), allowance(factors, tolerance)
    value = norm1(H) if value is None else value
    lower_bound, gap = bound_and_gap(lower_bound, value, shortfall + 10 * tolerance * value)
    return Inverse(
        H=H,
        properties=properties,
        rank=rank,
        residuals=residuals,
        status=status.value,
        solver=solver,
        lower_bound=lower_bound,
        gap=gap,
        objective=objective,
        notes=tuple(notes),
        _factors=stored,
    )


def bound_and_gap(
    bound: float | None, value: float, rounding: float = 0.0
) -> tuple[float | None, float | None]:
    """H meets its equations only so closely, which can put its value `rounding` below a bound."""
    if bound is None:
        return None, None
    if not bound <= value + rounding:
        raise SolverError(
            f"The lower bound {bound:.10g} is above the value {value:.10g} of a valid inverse. "
            "That is a bug in pyomo_ginv: please report it, and use solver='highs' meanwhile."
        )
    bound = min(bound, value)
    return bound, 1 - bound / value if value else 0.0


def truncation_note(factors: Factorization, H: Array) -> list[str]:
    if not factors.truncated:
        return []
    note = (
        f"A was truncated to rank {factors.rank}: the residuals refer to the nearest "
        f"rank-{factors.rank} matrix"
    )
    if factors.uncut is None:  # a block that an earlier release stored
        return [f"{note}, not to A as given."]
    return [f"{note}. On A as given they are {listed(residuals_as_given(factors, H))}."]


def _accurate(
    factors: Factorization, H: Array, properties: str, tolerance: float
) -> dict[str, float]:
    residuals, allowed = penrose_residuals(factors, H), allowance(factors, tolerance)
    asked = [f"P{digit}" for digit in properties[1:]]
    for name in asked:
        if not residuals[name] <= allowed:
            raise InaccurateError(
                f"The inverse found misses {name} by {residuals[name]:.1e}, where {allowed:.0e} is "
                f"allowed. {conditioning_advice(factors) or 'Try another solver.'}"
            )
    if (worst := max(residuals[name] for name in asked)) > max(tolerance, NOTABLE_RESIDUAL):
        warn(f"The Penrose equations hold only to {worst:.0e}. {conditioning_advice(factors)}")
    return residuals


def _one_sided(factors: SparseFactorization, H: Sparse) -> dict[str, float]:
    """A H = I, or H A = I, implies all that is asked of a matrix that stays sparse."""
    miss, residuals = one_sided_residuals(factors.matrix.values, H)
    if not miss <= EXACT_RESIDUAL:
        raise InaccurateError(
            f"The inverse found misses the identity by {miss:.1e}, so A is all but rank-deficient. "
            "Pass it as a dense array, whose rank an SVD decides."
        )
    return residuals
