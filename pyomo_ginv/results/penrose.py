"""`check`: which Penrose properties a given H has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ginv.io.factorize import factorize
from pyomo_ginv.io.objects import as_matrix, as_shaped_like_inverse
from pyomo_ginv.io.rank import rounding_level
from pyomo_ginv.linalg.measures import inverse_rank, norm1, penrose_residuals
from pyomo_ginv.options import number_above
from pyomo_ginv.results.inverse import Inverse
from pyomo_ginv.results.text import Report, Rows
from pyomo_ginv.results.verify import truncation_note

EQUATIONS = {"P1": "AHA = A", "P2": "HAH = H", "P3": "AH symmetric", "P4": "HA symmetric"}


@dataclass(frozen=True, repr=False, kw_only=True)
class Check(Report):
    """The relative Frobenius `residuals` of "P1" to "P4", and the size and rank of H."""

    residuals: dict[str, float]
    tol: float
    norm1: float
    nnz: int
    rank: int
    notes: tuple[str, ...] = ()

    @property
    def holds(self) -> dict[str, bool]:
        return {name: residual <= self.tol for name, residual in self.residuals.items()}

    @property
    def properties(self) -> str:
        """Those that hold, such as "P13"; empty if none does."""
        digits = "".join(name[1] for name, holds in self.holds.items() if holds)
        return digits and f"P{digits}"

    def _report(self) -> tuple[str, Rows, Sequence[str]]:
        rows = [["property", "holds", "residual"]] + [
            [f"{name}  {EQUATIONS[name]}", "yes" if self.holds[name] else "no", f"{residual:.1e}"]
            for name, residual in self.residuals.items()
        ]
        if not self.holds["P1"]:
            verdict = "H is not a generalized inverse of A"
        elif self.holds["P3"]:
            verdict = "H b solves least squares"
        else:
            verdict = "H b solves consistent systems, but not least squares"
        size = f"1-norm {self.norm1:.7g}, {self.nnz} nonzeros, rank {self.rank}"
        return f"{verdict} (tolerance {self.tol:.0e})", rows, [size, *self.notes]


def check(
    A: Any, H: Any, *, tol: float | None = None, rank: int | None = None, rtol: float | None = None
) -> Check:
    """Measure the four Penrose properties of H.

    Parameters
    ----------
    A, H : matrix
        An m x n and an n x m matrix. H may be an `Inverse`.
    tol : float, optional
        The relative residual up to which a property holds: 1e-6, or more for float32 input.
    rank, rtol : optional
        Check against A truncated to this rank, or at this cut-off, instead of A itself.

    Examples
    --------
    >>> check([[1, 1], [1, 1]], [[0.5, 0.5], [0, 0]]).properties
    'P123'
    """
    matrix, inverse = as_matrix(A), as_matrix(H.H if isinstance(H, Inverse) else H, "H")
    values = as_shaped_like_inverse(inverse, matrix.values.shape, "H")
    default = max(1e-6, 100 * max(matrix.eps, inverse.eps))
    tol = default if tol is None else number_above("tol", tol)
    as_given = rank is None and rtol is None
    cutoff = rounding_level(values.shape, matrix.eps) if as_given else rtol
    factors = factorize(matrix, rank, cutoff)
    residuals = penrose_residuals(matrix.values if as_given else factors.A, values)
    is_inverse = residuals["P1"] <= tol
    return Check(
        residuals=residuals,
        tol=tol,
        norm1=norm1(values),
        nnz=int(np.count_nonzero(values)),
        rank=inverse_rank(factors, values) if is_inverse else int(np.linalg.matrix_rank(values)),
        notes=() if as_given else tuple(truncation_note(factors)),
    )
