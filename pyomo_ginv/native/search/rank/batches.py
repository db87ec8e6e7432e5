"""The search for a few ranks, from its start to finished inverses: one job for a worker."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from pyomo_ginv.errors import TimeLimitError
from pyomo_ginv.linalg.affine import AffineSet, leading_directions
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import inverse_rank
from pyomo_ginv.native.backends.interior.block_map import PieceMap
from pyomo_ginv.native.backends.splitting.one_norm import BOX_ROUNDS, OneNorm
from pyomo_ginv.native.crossover.fixed_rank import HARMLESS_MISS, sharpened, without_tiny_entries
from pyomo_ginv.native.duality.bounds import norm_bound
from pyomo_ginv.native.duality.standard_form import Statement
from pyomo_ginv.native.plan.settings import Settings
from pyomo_ginv.native.plan.solve import solve
from pyomo_ginv.native.plan.time_estimates import is_awkward
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.search.rank.directions import SMALL_ENTRIES, Found, search_directions
from pyomo_ginv.native.search.rank.top_ranks import silencing_rows
from pyomo_ginv.native.solution import INTERIOR, SPLITTING
from pyomo_ginv.native.weights import Prices
from pyomo_ginv.relaxation import Candidate, coarse_to_fine
from pyomo_ginv.runtime.deadline import LATE, Deadline, Stoppable
from pyomo_ginv.runtime.parallel import in_order
from pyomo_ginv.runtime.threads import blas_threads_for, cores

# Up to this many flops a step, the exact LP on the directions takes no longer than the search.
EXACT_FLOPS = 1e7
# Above that, the inverse is proved within this of the best one on its directions.
SUBSPACE_GAP = 1e-3
# The search leaves multipliers that prove about 2e-3; these splitting steps improve them.
PROOF_STEPS = (60, 200)
# A batch holds at most about this many entries of H, so that it stays in the processor's cache.
BATCH_ENTRIES = 60_000
# On smaller stacks, threads lose more in waiting for Python's lock than they gain.
THREADED_ENTRIES = 20_000
# So many of the highest ranks are also tried by silencing rows, where its LPs are cheap.
TOP_RANKS, SILENCED_ENTRIES, SILENCED_ROWS = 2, 5000, 150


def batches(counts: Sequence[int], top: int, shape: tuple[int, ...]) -> list[list[int]]:
    """These depend on the matrix alone, so that any number of workers gives the same points."""
    if (entries := math.prod(shape)) <= SMALL_ENTRIES:
        return [coarse_to_fine(counts)] * bool(counts)
    silenced = _may_silence(shape) and top - 1 in counts
    highest = [count for count in counts if silenced and count >= top - TOP_RANKS]
    rest = coarse_to_fine([count for count in counts if count not in highest])
    found: list[list[int]] = []
    while rest:
        size = max(1, min(3 + sum(map(len, found)) // 2, BATCH_ENTRIES // entries))
        found.append(rest[:size])
        del rest[:size]
    return found[:2] + [highest] * bool(highest) + found[2:]


def _may_silence(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) <= SILENCED_ENTRIES and shape[0] <= SILENCED_ROWS


@dataclass(frozen=True)
class Batch:
    """`H13` has rank r + `top`; it and `prices` are scaled. Without `finish`, only directions."""

    factors: Factorization
    H13: Array
    top: int
    prices: Prices
    counts: Sequence[int]
    seed: int
    deadline: Deadline
    _: KW_ONLY
    finish: bool
    route: str | None = None

    def __call__(self) -> list[Candidate]:
        """At the time limit, those that are finished."""
        factors, done = self.factors, []
        with suppress(TimeLimitError):
            searched = search_directions(
                factors, self.H13, self.prices.costs, self.counts, self.seed, self.deadline
            )
            found = dict(zip(self.counts, self._sharp(searched), strict=True))
            self._try_silencing(found)
            for count, each in found.items():
                directions = leading_directions(factors, each.H, count)[0]
                done.append(
                    self.finished(count, directions, each)
                    if self.finish
                    else Candidate(count, [directions])
                )
        return done

    def _sharp(self, searched: list[Found]) -> Iterator[Found]:
        """`zeros` of each result marks exact zeros, and is empty if there are none."""
        starts, wanted = [each.H for each in searched], [each.zeros for each in searched]
        sharp = sharpened(self.factors, starts, wanted, self.counts, HARMLESS_MISS, self.deadline)
        for found, H in zip(searched, sharp, strict=True):
            value = self.prices.value(rough := found.H.astype(float))
            if H is None or self.prices.value(H) > value * (1 + SUBSPACE_GAP / 10):
                yield Found(value, rough, np.zeros(rough.shape, bool), found.dual)
            else:
                yield Found(self.prices.value(H), H, H == 0, found.dual)

    def _try_silencing(self, found: dict[int, Found]) -> None:
        """Near the top the prices are smaller than the search can resolve, so try LPs as well."""
        factors, count = self.factors, self.top - 1
        if count not in found or not _may_silence(factors.shape):
            return
        for H in silencing_rows(factors, self.H13, self.prices, self.deadline):
            fits = inverse_rank(factors, factors.from_scaled(H)) <= factors.rank + count
            if not fits or (value := self.prices.value(H)) > found[count].value * (1 + 1e-4):
                return
            if value < found[count].value:
                found[count] = found[count]._replace(value=value, H=H, zeros=H == 0)
            if (count := count - 1) not in found:
                return

    def finished(self, count: int, directions: Array, found: Found | None = None) -> Candidate:
        """The best inverse on `directions`: exactly where that is cheap, else to a proved gap."""
        self.deadline.enforce()
        factors, prices = self.factors, self.prices
        piece = Piece(factors, "P13", prices, kept=directions, is_scaled=True)
        is_small = self.H13.size <= SMALL_ENTRIES or PieceMap.of(piece).flops <= EXACT_FLOPS
        exact = self.route == INTERIOR or (is_small and self.route != SPLITTING)
        if not exact and found is not None and found.zeros.any():
            gap = self._gap(piece.space, found)
            if gap <= SUBSPACE_GAP:
                return Candidate(
                    count, [directions], factors.from_scaled(found.H), "rank search", gap
                )
        settings = Settings(self.deadline, route=INTERIOR)
        if not exact:
            route = None if is_awkward(prices) else SPLITTING
            settings = Settings(self.deadline, SUBSPACE_GAP / 3, route=route)
        answer = solve(Problem([piece]), settings)
        if answer.late:
            raise TimeLimitError(LATE)
        if not answer.is_optimal:
            return Candidate(count, [directions])
        X, gap = answer.H, 0.0
        if answer.is_approximate:
            gap = 1 - (answer.verdict.bound or 0.0) / prices.value(X)
        else:
            X = without_tiny_entries(factors, X, prices, count, self.deadline)
        return Candidate(
            count,
            [directions],
            factors.from_scaled(X),
            answer.route,
            gap,
            is_approximate=answer.is_approximate,
        )

    def _gap(self, space: AffineSet, found: Found) -> float:
        """By weak duality, from the search's own multipliers."""
        proof, statement = OneNorm(space, self.prices), Statement.of(space, self.prices)
        dual = found.dual * np.median(self.prices.costs)
        proof.state = (found.H + proof.step * dual).astype(np.float32)
        with np.errstate(invalid="ignore"):  # see `one_norm` in plan/run.py
            for steps in PROOF_STEPS:
                proof.run(steps, self.deadline)
                guess = proof.multipliers(BOX_ROUNDS)
                bound = norm_bound(statement, found.H, guess, SUBSPACE_GAP, self.deadline)[0]
                if (gap := 1 - bound / found.value) <= SUBSPACE_GAP:
                    break
        return gap


def _in_this_thread(job: Batch) -> list[Candidate]:
    with blas_threads_for(job.H13.shape):
        return job()


def run_batches(jobs: Sequence[Batch], executor: Executor | None) -> Iterator[Candidate]:
    """In the order of `jobs`. Without an executor, on a thread for each core."""
    if not jobs:
        return
    deadline, count = jobs[0].deadline, 0
    with ExitStack() as stack:
        largest = max(len(job.counts) for job in jobs) * jobs[0].H13.size
        if executor is None and (len(jobs) == 1 or largest < THREADED_ENTRIES):
            results: Iterable[list[Candidate]] = map(_in_this_thread, jobs)
        else:
            if executor is None:
                executor = stack.enter_context(ThreadPoolExecutor(cores()))
                stoppable = Stoppable(deadline.at)
                stack.callback(stoppable.stop.set)
                jobs = [replace(job, deadline=stoppable) for job in jobs]
            results = stack.enter_context(closing(in_order(executor, jobs, deadline)))
        for found in results:
            count += len(found)
            yield from found
    if count < sum(len(job.counts) for job in jobs):
        raise TimeLimitError(LATE)
