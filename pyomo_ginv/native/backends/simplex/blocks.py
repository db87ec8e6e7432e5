"""Blocks of columns: the jobs that a worker takes, and what it sends back."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np
import scipy.sparse

from pyomo_ginv.errors import SolverError, TimeLimitError
from pyomo_ginv.linalg.arrays import Array, Sparse
from pyomo_ginv.native.backends.simplex.lp import ColumnLP, NoVertex, OutOfPivots, Vertex
from pyomo_ginv.native.prices import Prices
from pyomo_ginv.native.reweighting import sparsest
from pyomo_ginv.runtime import Deadline

# A warm start is given up after this share of a cold one's pivots; its own are dearer.
WARM_PATIENCE = 0.6


@dataclass(frozen=True)
class Finished:
    """Columns of H and the multipliers Y of their equations, both as sparse matrices.

    The multipliers of the entries are matrix' Y, plus `coupled` where the columns are coupled. If
    `is_conflict`, they are offered to show that the columns have no solution, and H is zero.
    """

    columns: Array
    H: Sparse
    Y: Sparse
    coupled: Array | float = 0.0
    _: KW_ONLY
    late: bool = False
    is_conflict: bool = False
    error: SolverError | None = None


def _as_sparse_columns(lines: Sequence[tuple[Array, Array]], height: int) -> scipy.sparse.csc_array:
    rows, values = (np.concatenate([np.zeros(0, int), *(e[k] for e in lines)]) for k in (0, 1))
    starts = np.cumsum([0, *(len(line[0]) for line in lines)])
    return scipy.sparse.csc_array((values, rows, starts), (height, len(lines)), float)


def _nonzeros(lines: Array) -> list[tuple[Array, Array]]:
    return [(rows, line[rows]) for line in lines for rows in [np.flatnonzero(line)]]


@dataclass(frozen=True)
class ColumnBlock:
    """Solve matrix @ H = targets. The rows of `coupling`, if any, also vanish on each row of H.

    If it `reweights`, each column is then made sparser, while its basis is still at hand. A block
    depends on nothing but itself, so the answer cannot depend on who solves it.
    """

    matrix: Sparse
    targets: Sparse
    columns: Array
    prices: Prices
    deadline: Deadline
    lp_type: type[ColumnLP]
    _: KW_ONLY
    signs: Array | None = None
    coupling: Array | None = None
    reweights: bool = False

    def __call__(self, stop: threading.Event | None = None) -> Finished:
        (m, n), together = self.matrix.shape, 1 if self.coupling is None else len(self.columns)
        entries, multipliers, late, error, y = [], [], False, None, None
        try:
            for x, y, late in self._vertices():
                entries += _nonzeros(x.reshape(together, n))
                multipliers += _nonzeros(y[: together * m].reshape(together, m))
                if late or (stop is not None and stop.is_set()):
                    break
        except TimeLimitError:
            late = True
        except NoVertex as found:
            at = len(entries)
            y = found.y * (1 if self.signs is None else self.signs[at])
            Y = scipy.sparse.csc_array(y[: together * m].reshape(together, m).T)
            columns, H = self.columns[at : at + together], scipy.sparse.csc_array((n, together))
            return Finished(columns, H, Y, self._coupled(y), is_conflict=True)
        except SolverError as failure:
            error = failure
        H, Y = _as_sparse_columns(entries, n), _as_sparse_columns(multipliers, m)
        return Finished(
            self.columns[: len(entries)], H, Y, self._coupled(y), late=late, error=error
        )

    def _coupled(self, y: Array | None) -> Array | float:
        if self.coupling is None or y is None:
            return 0.0
        m, n = self.matrix.shape
        return y[m * len(self.columns) :].reshape(-1, n).T @ self.coupling

    @property
    def is_network(self) -> bool:
        one_node_each = np.diff(self.targets.indptr).max() == 1
        return bool(
            one_node_each and np.diff(self.matrix.indptr).max() <= 2 and not self.prices.restricts
        )

    def _problems(self) -> Iterator[tuple[Array, Prices, float]]:
        n, count = self.matrix.shape[1], len(self.columns)
        if self.coupling is not None:
            sides = (self.prices.costs, self.prices.lower, self.prices.upper)
            stacked = (
                a if a.size == 1 else np.broadcast_to(a, (n, count)).T.reshape(-1, 1) for a in sides
            )
            b = np.r_[self.targets.toarray().T.ravel(), np.zeros(n * len(self.coupling))]
            yield b, Prices(*stacked), 1.0
            return
        starts, rows, values = self.targets.indptr, self.targets.indices, self.targets.data
        for at in range(count):
            b, own = np.zeros(self.matrix.shape[0]), slice(starts[at], starts[at + 1])
            b[rows[own]] = values[own]
            yield b, self.prices.part(columns=[at]), 1.0 if self.signs is None else self.signs[at]

    def _vertices(self) -> Iterator[tuple[Array, Array, bool]]:
        self.deadline.enforce()
        matrix, n = self.matrix, self.matrix.shape[1]
        if self.coupling is not None:
            own = scipy.sparse.kron(scipy.sparse.eye(len(self.columns)), matrix, "csr")
            ties = scipy.sparse.kron(self.coupling, scipy.sparse.eye(n), "csr")
            matrix = scipy.sparse.csc_array(scipy.sparse.vstack([own, ties]))
        lp = self.lp_type(matrix, self.deadline)
        starts = _Starts(lp)
        if self.coupling is None and self.is_network:
            # In a network, the paths to all the block's nodes at once form one tree for each.
            with suppress(NoVertex):
                starts.solve(self.targets.sum(axis=1), self.prices.part(columns=[0]))
        # A second LP, so that the first one's warm starts are those of the plain objective.
        second = self.lp_type(matrix, self.deadline) if self.reweights else None
        for b, prices, sign in self._problems():
            self.deadline.enforce()
            vertex = starts.solve(sign * b, prices)
            x = vertex.x
            if second is not None:
                second.start_from(lp)
                x = sparsest(x[:, None], prices, partial(_again, second, sign * b))
            yield sign * x, sign * vertex.y, self.reweights and self.deadline.passed


class _Starts:
    """Warm starts win on some matrices and lose on others. After a loss, try them less often.

    Pivots decide, and not the clock, so that every run gives the same answer.
    """

    def __init__(self, lp: ColumnLP) -> None:
        self._lp = lp
        self._cold_pivots: list[int] = []
        self._pause = self._waiting = 0

    def solve(self, b: Array, prices: Prices) -> Vertex:
        if self._cold_pivots and not self._waiting:
            most = int(WARM_PATIENCE * sum(self._cold_pivots) / len(self._cold_pivots)) + 10
            with suppress(OutOfPivots):
                vertex = self._lp.solve(b, prices, most)
                self._pause //= 2
                return vertex
            self._waiting, self._pause = self._pause + 1, 3 * self._pause + 1
        self._waiting = max(0, self._waiting - 1)
        self._lp.forget()
        vertex = self._lp.solve(b, prices)
        self._cold_pivots.append(vertex.pivots)
        return vertex


def _again(lp: ColumnLP, b: Array, prices: Prices) -> Array:
    return lp.solve(b, prices).x[:, None]
