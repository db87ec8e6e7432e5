"""One verified generalized inverse."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from pyomo_ginv.errors import InputError
from pyomo_ginv.io.frames import to_frame
from pyomo_ginv.io.objects import Matrix, as_right_hand_side
from pyomo_ginv.linalg.apply import quickest_product
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import norm1, pseudoinverse, row_norms
from pyomo_ginv.results.plot import plot_patterns
from pyomo_ginv.results.text import Report, Rows


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Inverse(Report):
    """A generalized inverse whose properties have been checked.

    Attributes
    ----------
    H : ndarray
        The n x m inverse, read-only. Its zeros are exact.
    properties : str
        The Penrose properties that were asked for and hold, such as "P123".
    rank : int
        The number of singular values above 1e-5, for A scaled as in the paper.
    residuals : dict
        The relative Frobenius residuals of "P1" to "P4".
    status : str
        "optimal", "feasible" (valid, but not proved best) or "time_limit".
    lower_bound, gap : float or None
        A bound on the objective, and the relative distance to it. None where nothing is proved.
    solver : str
        The solver, and the native engine's route.
    objective : str
        "l1", "l21" or "rows".
    notes : tuple of str
        What else there is to know about this answer.
    """

    H: Array
    properties: str
    rank: int
    residuals: dict[str, float]
    status: str
    solver: str
    lower_bound: float | None = None
    gap: float | None = None
    objective: str = "l1"
    notes: tuple[str, ...] = ()
    _factors: Factorization = field(repr=False)

    @cached_property
    def norm1(self) -> float:
        """The sum of the absolute values of the entries."""
        return norm1(self.H)

    @cached_property
    def norm21(self) -> float:
        """The sum of the 2-norms of the rows."""
        return float(row_norms(self.H).sum())

    @cached_property
    def nnz(self) -> int:
        """The number of nonzero entries."""
        return int(np.count_nonzero(self.H))

    @cached_property
    def support(self) -> Array:
        """The positions of the nonzero rows: the columns of A that a solution uses."""
        return np.flatnonzero(self.H.any(axis=1))

    def to_sparse(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(self.H)

    def to_frame(self) -> Any:
        """H as a pandas DataFrame, indexed by the labels of A's columns and then its rows."""
        return to_frame(self.H, self._factors.columns, self._factors.rows)

    def solve(self, b: Any) -> Array:
        """Return H b, for a vector or a matrix b. With P3 it minimizes |A x - b|.

        A pandas b that carries the labels of A's rows is matched by label.
        """
        return self._product(as_right_hand_side(self._in_row_order(b), self.H.shape[1]))

    def _in_row_order(self, b: Any) -> Any:
        rows = self._factors.rows
        if rows is None or not hasattr(b, "reindex") or tuple(b.index) == rows:
            return b
        if len(set(rows)) == len(rows) == len(b) and set(b.index) == set(rows):
            return b.reindex(list(rows))
        if len(b) == len(rows) and tuple(b.index) != tuple(range(len(b))):
            raise InputError(
                "The labels of b are not those of A's rows. Pass b.to_numpy() to match by position."
            )
        return b

    @cached_property
    def _product(self) -> Callable[[Array], Array]:
        return quickest_product(self.H, self._factors.U)

    def plot(self, ax: Sequence[Any] | None = None) -> Any:
        """Draw the sparsity pattern of H beside the pseudoinverse's, on a pair of axes."""
        return plot_patterns(self.H, pseudoinverse(self._factors), ax)

    def _report(self) -> tuple[str, Rows, Sequence[str]]:
        (n, m), pinv = self.H.shape, pseudoinverse(self._factors)
        rows: Rows = [
            ["", "H", "pseudoinverse"],
            ["1-norm", self.norm1, norm1(pinv)],
            ["2,1-norm", self.norm21, float(row_norms(pinv).sum())],
            ["nonzeros", self.nnz, np.count_nonzero(pinv)],
            ["nonzero rows", len(self.support), np.count_nonzero(pinv.any(axis=1))],
            ["rank", self.rank, self._factors.rank],
        ]
        notes = ["Residuals: " + ", ".join(f"{p} {r:.1e}" for p, r in self.residuals.items())]
        if self.lower_bound is not None:
            notes.append(f"Lower bound {self.lower_bound:.7g}, gap {self.gap:.1e}")
        title = f"{self.properties} inverse, {n} x {m}: {self.status}, by {self.solver}"
        return title, rows, [*notes, *self.notes]


def factors_of(inverse: Inverse) -> Factorization:
    """For this package's own use; a function, so that it is no public member."""
    return inverse._factors


def labelled(inverse: Inverse) -> Matrix:
    return Matrix(inverse.H, rows=inverse._factors.columns, columns=inverse._factors.rows)
