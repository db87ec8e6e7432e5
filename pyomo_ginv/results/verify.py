"""The gate that every H passes on its way to the user."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_ginv.errors import SolverError, warn
from pyomo_ginv.io.rank import has_unequal_units
from pyomo_ginv.linalg.arrays import EPS, Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import (
    EXACT_RESIDUAL,
    inverse_rank,
    norm1,
    penrose_residuals,
    row_norms,
)
from pyomo_ginv.results.inverse import Inverse
from pyomo_ginv.runtime import blas_threads_for

WORST_RESIDUAL = 1e-3
NOTABLE_RESIDUAL = 1e-6


def verified(
    factors: Factorization,
    H: Array,
    properties: str,
    *,
    status: str,
    solver: str,
    lower_bound: float | None = None,
    tolerance: float = EXACT_RESIDUAL,
    objective: str = "l1",
    notes: Sequence[str] = (),
) -> Inverse:
    """Check the Penrose equations on A itself, and raise `SolverError` if one fails."""
    H = np.array(H, order="C") + 0.0  # adding turns -0.0 into 0.0
    H.flags.writeable = False
    with blas_threads_for(H.shape):
        residuals = penrose_residuals(factors.A, H)
        rank = factors.rank if "2" in properties else inverse_rank(factors, H)
    _require_accuracy(factors, H, {f"P{d}": residuals[f"P{d}"] for d in properties[1:]}, tolerance)
    gap = None
    if lower_bound is not None:
        value = float(row_norms(H).sum()) if objective == "l21" else norm1(H)
        lower_bound = min(lower_bound, value)
        gap = 1 - lower_bound / value if value else 0.0
    return Inverse(
        H=H,
        properties=properties,
        rank=rank,
        residuals=residuals,
        status=status,
        solver=solver,
        lower_bound=lower_bound,
        gap=gap,
        objective=objective,
        notes=(*notes, *truncation_note(factors)),
        _factors=factors,
    )


def truncation_note(factors: Factorization) -> list[str]:
    if not factors.truncated:
        return []
    return [
        f"A was truncated to rank {factors.rank}: the residuals refer to the nearest "
        f"rank-{factors.rank} matrix, not to A as given."
    ]


def _require_accuracy(
    factors: Factorization, H: Array, residuals: dict[str, float], tolerance: float
) -> None:
    # Merely storing the H of an ill-conditioned A costs about eps * condition.
    allowed = max(tolerance, min(WORST_RESIDUAL, 100 * EPS * factors.condition))
    remedy = "Pass a lower rank= to drop its smallest singular values."
    if factors.rank and has_unequal_units(factors.A):
        allowed = max(tolerance, min(allowed, NOTABLE_RESIDUAL))
        if factors.condition > 1e6:
            residuals = {**residuals, "P1, column by column,": _worst_column(factors, H)}
        remedy = "Its columns are in very different units: rescale them, or pass a lower rank=."
    for name, residual in residuals.items():
        if not residual <= allowed:
            raise SolverError(
                f"The inverse found misses {name} by {residual:.1e}, where {allowed:.0e} is "
                f"allowed. A has condition number {factors.condition:.1e}. {remedy}"
            )
    if (worst := max(residuals.values())) > max(tolerance, NOTABLE_RESIDUAL):
        warn(
            f"A has condition number {factors.condition:.1e}, so the Penrose equations hold only "
            f"to {worst:.0e}. {remedy}"
        )


def _worst_column(factors: Factorization, H: Array) -> float:
    """The Frobenius norm cannot see a column in small units, so measure each by itself."""
    A, H = factors.A / factors.scale, H * factors.scale
    image = A @ (H @ A) if A.shape[0] > A.shape[1] else (A @ H) @ A
    lengths = np.linalg.norm(A, axis=0)
    real = lengths > 1e-3 * factors.s[-1]
    return float((np.linalg.norm(image - A, axis=0)[real] / lengths[real]).max())
