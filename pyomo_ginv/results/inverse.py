"""One verified generalized inverse."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from pyomo_ginv.errors import InputError
from pyomo_ginv.io.frames import to_frame
from pyomo_ginv.io.labels import labels_of, order_for
from pyomo_ginv.io.objects import Matrix, as_right_hand_side
from pyomo_ginv.limits import MAX_ENTRIES
from pyomo_ginv.linalg.apply import quickest_product
from pyomo_ginv.linalg.arrays import EPS, Array, Labels
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import norm1, pseudoinverse, row_norms
from pyomo_ginv.results.plot import plot_patterns, plot_sparse_patterns
from pyomo_ginv.results.text import Report, Rows, listed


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
        The relative Frobenius residuals of "P1" to "P4". If A was truncated, they refer to the
        truncated matrix, and `notes` has those on A as given.
    status : str
        "optimal", "feasible" (valid, but not proved best) or "time_limit".
    lower_bound, gap : float or None
        A bound on the objective (with `costs`, the weighted norm), and the relative distance to
        it. None where nothing is proved.
    solver : str
        The solver, and the native engine's route.
    objective : str
        "l1", "nnz", "l21" or "rows".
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
        """H as a SciPy CSR array."""
        return scipy.sparse.csr_array(self.H)

    def to_frame(self) -> Any:
        """H as a pandas DataFrame, indexed by the labels of A's columns and then its rows."""
        return to_frame(self.H, *self._labels)

    def solve(self, b: Any) -> Array:
        """Return H b, for a vector or a matrix b. With P3 it minimizes |A x - b|.

        Where both b and the rows of A have labels, they are matched by them.
        """
        values, rows = as_right_hand_side(b, self._shape[1]), self._labels[1]
        order = order_for(rows, next(iter(labels_of(b)), None), "b", "A's rows")
        return self._product(values if order is None else values[order])

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.H.shape

    @property
    def _labels(self) -> tuple[Labels | None, Labels | None]:
        return self._factors.columns, self._factors.rows

    @cached_property
    def _product(self) -> Callable[[Array], Array]:
        return quickest_product(self.H, self._factors.U)

    def plot(self, ax: Sequence[Any] | None = None) -> Any:
        """Draw the sparsity pattern of H beside the pseudoinverse's, on a pair of axes."""
        return plot_patterns(self.H, pseudoinverse(self._factors), ax)

    def _table(self) -> Rows:
        pinv = pseudoinverse(self._factors)
        return [
            ["", "H", "pseudoinverse"],
            ["1-norm", self.norm1, norm1(pinv)],
            ["2,1-norm", self.norm21, float(row_norms(pinv).sum())],
            ["nonzeros", self.nnz, np.count_nonzero(pinv)],
            ["nonzero rows", len(self.support), np.count_nonzero(pinv.any(axis=1))],
            ["rank", self.rank, self._factors.rank],
        ]

    def _report(self) -> tuple[str, Rows, Sequence[str]]:
        notes = [f"Residuals: {listed(self.residuals)}"]
        if self.lower_bound is not None:
            notes.append(f"Lower bound {self.lower_bound:.7g}, gap {self.gap:.1e}")
        n, m = self._shape
        title = f"{self.properties} inverse, {n} x {m}: {self.status}, by {self.solver}"
        return title, self._table(), [*notes, *self.notes]


class SparseInverse(Inverse):
    """An `Inverse` of a sparse A, which was never factored. The array H is made on first use."""

    _sparse: Any
    _A: Matrix

    def __init__(self, H: Any, A: Matrix, **described: Any) -> None:
        self.__dict__.update(described, _sparse=H, _A=A)

    @cached_property
    def H(self) -> Array:  # type: ignore[override]
        if math.prod(self._shape) > MAX_ENTRIES:
            raise InputError(
                f"H is too large for an array: {self._shape[0]:,} x {self._shape[1]:,} needs "
                f"{math.prod(self._shape) * 8 / 1e9:.1f} GB. Use to_sparse() or solve(b), "
                "or write it as .mtx or .npz."
            )
        H = self._sparse.toarray()
        H.flags.writeable = False
        return H

    @cached_property
    def norm1(self) -> float:
        return norm1(self._sparse.data)

    @cached_property
    def norm21(self) -> float:
        peak = np.abs(self._sparse.data).max()
        return float(np.sqrt((self._sparse / peak).power(2).sum(axis=1)).sum() * peak)

    @cached_property
    def nnz(self) -> int:
        return int(self._sparse.count_nonzero())

    @cached_property
    def support(self) -> Array:
        return np.flatnonzero(np.diff(self._sparse.indptr))

    def to_sparse(self) -> scipy.sparse.csr_array:
        return self._sparse.copy()

    def plot(self, ax: Sequence[Any] | None = None) -> Any:
        """Draw the sparsity pattern of H beside A's, on a pair of axes."""
        return plot_sparse_patterns(self._sparse, self._A.values, ax)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(self._sparse.shape)

    @property
    def _labels(self) -> tuple[Labels | None, Labels | None]:
        return self._A.columns, self._A.rows

    @cached_property
    def _product(self) -> Callable[[Array], Array]:
        return self._sparse.dot

    def _table(self) -> Rows:
        names = "", "1-norm", "2,1-norm", "nonzeros", "nonzero rows", "rank"
        values = "H", self.norm1, self.norm21, self.nnz, len(self.support), self.rank
        return list(zip(names, values, strict=True))


def factors_of(inverse: Inverse) -> Factorization:
    """For this package's own use; a function, so that it is no public member."""
    return inverse._factors


def labelled(inverse: Inverse) -> Matrix:
    values = inverse._sparse if isinstance(inverse, SparseInverse) else inverse.H
    return Matrix(values, EPS, *inverse._labels)
