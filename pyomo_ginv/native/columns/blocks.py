"""Blocks of columns: the jobs that a worker takes, and what it sends back."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from pyomo_ginv.errors import SolverError, TimeLimitError
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.columns.lp import ColumnLP, OutOfPivots, Vertex
from pyomo_ginv.native.problem import InadmissibleError, Prices
from pyomo_ginv.native.reweighting import sparsest
from pyomo_ginv.runtime import Deadline

# A warm start is given up after this share of a cold one's pivots; its own are dearer.
WARM_PATIENCE = 0.6


@dataclass(frozen=True)
class Finished:
    """Columns of H, as a sparse matrix, and a bound on their least value."""

    columns: Array
    H: Any
    bound: float
    late: bool
    error: SolverError | None


@dataclass(frozen=True)
class ColumnBlock:
    """Solve matrix @ H = targets. The rows of `coupling`, if any, also vanish on each row of H.

    A block depends on nothing but itself, so the answer cannot depend on who solves it.
    """

    matrix: Any
    targets: Any
    columns: Array
    prices: Prices
    deadline: Deadline
    signs: Array | None = None
    coupling: Array | None = None
    fewest: bool = False

    def __call__(self, stop: threading.Event | None = None) -> Finished:
        entries, bound, late, error = [], 0.0, False, None
        try:
            for x, vertex, late in self._vertices():
                entries += [(rows, line[rows]) for line in x for rows in [np.flatnonzero(line)]]
                bound += vertex.bound
                if late or (stop is not None and stop.is_set()):
                    break
        except TimeLimitError:
            late = True
        except SolverError as failure:
            error = failure
        rows, values = (
            np.concatenate([np.zeros(0, int), *(e[k] for e in entries)]) for k in (0, 1)
        )
        starts = np.cumsum([0, *(len(entry[0]) for entry in entries)])
        H = scipy.sparse.csc_array(
            (values, rows, starts), (self.matrix.shape[1], len(entries)), float
        )
        return Finished(self.columns[: H.shape[1]], H, bound, late, error)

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

    def _vertices(self) -> Iterator[tuple[Array, Vertex, bool]]:
        self.deadline.enforce()
        matrix, n = self.matrix, self.matrix.shape[1]
        if self.coupling is not None:
            own = scipy.sparse.kron(scipy.sparse.eye(len(self.columns)), matrix, "csr")
            ties = scipy.sparse.kron(self.coupling, scipy.sparse.eye(n), "csr")
            matrix = scipy.sparse.csc_array(scipy.sparse.vstack([own, ties]))
        lp = ColumnLP(matrix, self.deadline)
        starts = _Starts(lp)
        if self.coupling is None and self.is_network:
            # In a network, the paths to all the block's nodes at once form one tree for each.
            starts.solve(self.targets.sum(axis=1), self.prices.part(columns=[0]))
        # A second LP, so that the first one's warm starts are those of the plain objective.
        second = ColumnLP(matrix, self.deadline) if self.fewest else None
        for at, (b, prices, sign) in enumerate(self._problems()):
            self.deadline.enforce()
            if (vertex := starts.solve(sign * b, prices)) is None:
                raise InadmissibleError(int(self.columns[at]))
            x = vertex.x
            if second is not None:
                second.start_from(lp)
                x = sparsest(x[:, None], prices, False, partial(_again, second, sign * b))
            yield sign * x.reshape(-1, n), vertex, self.fewest and self.deadline.passed


class _Starts:
    """Warm starts win on some matrices and lose on others. After a loss, try them less often.

    Pivots decide, and not the clock, so that every run gives the same answer.
    """

    def __init__(self, lp: ColumnLP) -> None:
        self._lp = lp
        self._cold_pivots: list[int] = []
        self._pause = self._waiting = 0

    def solve(self, b: Array, prices: Prices) -> Vertex | None:
        if self._cold_pivots and not self._waiting:
            most = int(WARM_PATIENCE * sum(self._cold_pivots) / len(self._cold_pivots)) + 10
            with suppress(OutOfPivots):
                vertex = self._lp.solve(b, prices, most)
                self._pause //= 2
                return vertex
            self._waiting, self._pause = self._pause + 1, 3 * self._pause + 1
        self._waiting = max(0, self._waiting - 1)
        self._lp.forget()
        if (vertex := self._lp.solve(b, prices)) is not None:
            self._cold_pivots.append(vertex.pivots)
        return vertex


def _again(lp: ColumnLP, b: Array, prices: Prices) -> Array:
    if (vertex := lp.solve(b, prices)) is None:
        raise InadmissibleError(0)
    return vertex.x[:, None]
