"""Share the columns among workers, and put their answers together."""

from __future__ import annotations

import math
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from pyomo_ginv.errors import SolverError, TimeLimitError, warn
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.backends.simplex.blocks import ColumnBlock, Finished
from pyomo_ginv.native.backends.simplex.lp import ColumnLP
from pyomo_ginv.native.column_lps import ColumnLPs, Coupling
from pyomo_ginv.native.problem import Piece
from pyomo_ginv.native.solution import COLUMNS, Solution, Values
from pyomo_ginv.parallel import as_finished
from pyomo_ginv.runtime import Deadline, Report, Tally, cores, silent

# Enough blocks to keep the workers evenly busy, but not so many that their cold first columns
# count: about the root of the number of columns, times this.
BLOCKS_PER_ROOT, LEAST_BLOCK = 0.6, 8
# Ordering the columns needs a square matrix of this order.
MOST_ORDERED = 4000


@dataclass(frozen=True)
class Workers:
    """Who solves the blocks: `executor`, or else a thread for each core."""

    deadline: Deadline
    executor: Executor | None = None
    report: Report = silent

    def finish(self, blocks: Sequence[ColumnBlock]) -> Generator[Finished, None, None]:
        waiting = {block.number: block for block in blocks}
        if self.executor is not None:
            try:
                for done in as_finished(self.executor, blocks, self.deadline):
                    del waiting[done.number]
                    yield done
                return
            except TimeLimitError:
                return
            except SolverError as error:
                warn(f"{error} The remaining columns are solved in this process.")
        yield from self.here(list(waiting.values()))

    def here(self, blocks: Sequence[ColumnBlock]) -> Iterator[Finished]:
        stop = threading.Event()
        with ThreadPoolExecutor(cores()) as pool:
            futures = deque(pool.submit(block, stop) for block in blocks)
            try:
                while futures:  # a block's multipliers are large, so none is held on to
                    yield futures.popleft().result()
            finally:
                stop.set()
                pool.shutdown(cancel_futures=True)


def solve_columns(
    piece: Piece,
    lps: ColumnLPs,
    workers: Workers,
    take: Callable[[ColumnLPs, Finished], None],
    lp_type: type[ColumnLP] = ColumnLP,
) -> tuple[Solution, Array]:
    """Solve those of all `lps` that are `piece.columns`. Return a sparse H, and what is unfinished.

    The multipliers may be far larger than H, so they go to `take`, a block at a time. It must
    raise if they are a conflict.
    """
    assert piece.columns is not None
    obvious, found = _one_entry_columns(lps, piece.columns.singles)
    take(obvious, found)
    blocks = _blocks(piece, lps, obvious.columns, workers.deadline, lp_type)
    asked = np.concatenate([piece.columns.singles, *piece.columns.groups])
    done, entries, late = [obvious.columns], [obvious.placed(found.X)], False
    workers.report(Tally(len(obvious.columns), piece.shape[1]))
    with closing(workers.finish(blocks)) as results:
        for found in results:
            if found.error is not None:
                raise found.error
            late |= found.late
            if found.X.shape[1] or found.conflict is not None:
                take(solved := blocks[found.number].lps(), found)
                done.append(solved.finished_by(found.X))
                entries.append(solved.placed(found.X))
                workers.report(Tally(sum(map(len, done)), piece.shape[1]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    H = scipy.sparse.csc_array((values, (rows, columns)), shape=piece.shape)
    late |= bool(len(left := np.setdiff1d(asked, np.concatenate(done))))
    return Solution(COLUMNS, Values([H]), converged=not late, late=late), left


def _blocks(
    piece: Piece, lps: ColumnLPs, done: Array, deadline: Deadline, lp_type: type[ColumnLP]
) -> list[ColumnBlock]:
    assert piece.columns is not None
    coupling, blocks = piece.columns.coupling, list[ColumnBlock]()

    def add(columns: Array, signs: Array | None = None, coupling: Coupling | None = None) -> None:
        given, reweights = (len(blocks), lps.part(columns), deadline), piece.objective == "nnz"
        blocks.append(
            ColumnBlock(*given, lp_type, signs=signs, coupling=coupling, reweights=reweights)
        )

    for columns in piece.columns.groups:
        add(columns, coupling=coupling and coupling.part(columns))
    order, signs = _tour(piece, np.setdiff1d(piece.columns.singles, done))
    # An even number, so that two workers end together.
    count = min(
        2 * math.ceil(BLOCKS_PER_ROOT * len(order) ** 0.5 / 2), -(-len(order) // LEAST_BLOCK)
    )
    # The tour ends with the columns that are like no other, so those start first.
    for at in np.array_split(np.arange(len(order)), count)[::-1] if count else ():
        add(order[at], signs[at])
    return blocks


def _one_entry_columns(lps: ColumnLPs, singles: Array) -> tuple[ColumnLPs, Finished]:
    """The columns that need no LP, each of which would cost O(n) at the least.

    If b is a multiple of e_i, and the cheapest way to fill row i touches no other row, then
    y = e_i proves that one entry optimal.
    """
    matrix, targets, prices = lps.matrix, lps.targets, lps.prices
    (m, n), entries = matrix.shape, matrix.tocoo()
    columns = singles[np.diff(targets.indptr)[singles] == 1]
    if prices.costs.shape[1] > 1 or not prices.allows_zero or not prices.costs.all():
        columns = columns[:0]
    costs = np.broadcast_to(np.where(prices.costs[:, 0] > 0, prices.costs[:, 0], 1), n)
    yields, best = np.abs(entries.data) / costs[entries.col], np.zeros(m)
    np.maximum.at(best, entries.row, yields)
    alone = (
        (np.diff(matrix.indptr)[entries.col] == 1) & (yields >= best[entries.row]) & (yields > 0)
    )
    filler = np.full(m, -1)
    filler[entries.row[alone][::-1]] = np.flatnonzero(alone)[::-1]
    columns = columns[filler[targets.indices[targets.indptr[columns]]] >= 0]
    chosen = filler[targets.indices[targets.indptr[columns]]]
    rows, values = entries.col[chosen], targets.data[targets.indptr[columns]] / entries.data[chosen]
    lower, upper = (
        np.broadcast_to(side, (n, targets.shape[1]))[rows, columns] for side in prices.limits()
    )
    fits = (lower <= values) & (values <= upper)
    rows, values, columns = rows[fits], values[fits], columns[fits]
    starts, filled = np.arange(len(rows) + 1), targets.indices[targets.indptr[columns]]
    multipliers = costs[rows] * np.abs(values) / targets.data[targets.indptr[columns]]
    H = scipy.sparse.csc_array((values, rows, starts), shape=(n, len(rows)))
    Y = scipy.sparse.csc_array((multipliers, filled, starts), shape=(m, len(rows)))
    return lps.part(columns), Finished(-1, H, Y)


def _tour(piece: Piece, columns: Array) -> tuple[Array, Array]:
    """Order and sign the columns so that each is like the one before: a warm start's best case."""
    signs = np.ones(len(columns))
    if piece.is_sparse or not 2 < len(columns) <= MOST_ORDERED:
        return columns, signs
    # A basis is optimal for all columns whose entries have its signs, whatever their sizes.
    guide = np.sign(piece.svd.scaled_pinv[:, columns]).astype(np.float32)
    guide /= np.maximum(np.linalg.norm(guide, axis=0), 1)
    likeness = guide.T @ guide
    order, visited = np.zeros(len(columns), int), np.zeros(len(columns), bool)
    for at in range(1, len(columns)):
        visited[last := order[at - 1]] = True
        order[at] = np.where(visited, -1, np.abs(likeness[last])).argmax()
        if likeness[last, order[at]] * signs[at - 1] < 0 and not piece.prices.has_bounds:
            signs[at] = -1
    return columns[order], signs
