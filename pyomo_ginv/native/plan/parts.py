"""A large sparse matrix, a component at a time. Each has its own ladder and its own verdict."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from pyomo_ginv.errors import UndecidedError
from pyomo_ginv.factor.components import Factoring
from pyomo_ginv.native.basic_inverses import fallback_inverse
from pyomo_ginv.native.plan.settings import Settings, log
from pyomo_ginv.native.plan.size_checks import require_memory_for_fill
from pyomo_ginv.native.presolve.components import split_components
from pyomo_ginv.native.problem import Block, Problem
from pyomo_ginv.native.solution import Solution, Values, Verdict
from pyomo_ginv.runtime.memory import CHEAP_ENTRIES
from pyomo_ginv.runtime.progress import Report, Tally
from pyomo_ginv.status import Status

Solve = Callable[[Problem, Settings], Solution]

# What an inverse that needs no solving takes for a small component.
STAND_IN_SECONDS = 1e-3


def by_parts(problem: Problem, settings: Settings, solve: Solve) -> Solution:
    reduction = split_components(problem)
    assert reduction is not None
    log.debug("%s", reduction.reason)
    blocks = [each.block for each in reduction.problems]
    checking = (
        min(require_memory_for_fill(blocks, settings.deadline), max(0, settings.deadline.remaining))
        / 2
    )
    settings = replace(settings, deadline=settings.deadline.shifted(-checking))
    return reduction.back(_each(blocks, settings, solve))


def _each(blocks: Sequence[Block], settings: Settings, solve: Solve) -> Iterator[Solution]:
    done, total = 0, sum(block.shape[1] for block in blocks)
    for at, block in enumerate(blocks):
        deadline = settings.deadline.shifted(-STAND_IN_SECONDS * (len(blocks) - at - 1))
        report = _as_share(settings.report, done, block.shape[1], total)
        own = replace(settings, deadline=deadline, report=report)
        settings.deadline.require_time_for("an inverse of each component of A")
        if block.is_sparse:
            yield _with_an_svd_behind(block, own, solve)
        elif deadline.passed:
            H, name = fallback_inverse(block)
            yield Solution(name, Values([H]), timed_out=True, verdict=Verdict(Status.FEASIBLE))
        else:
            yield solve(Problem([block]), own)
        settings.report(Tally(done := done + block.shape[1], total))


def _as_share(report: Report, before: int, width: int, total: int) -> Report:
    def of_all(remark: str | Tally) -> None:
        if isinstance(remark, Tally):
            remark = Tally(before + width * remark.done // remark.total, total)
        report(remark)

    return of_all


def _with_an_svd_behind(block: Block, settings: Settings, solve: Solve) -> Solution:
    """An SVD is asked for a valid inverse if it fits, and for a proof only if it is cheap."""
    failure, found = None, Solution("")
    try:
        found = solve(Problem([block]), settings)
    except UndecidedError as error:
        failure = error
    is_valid = found.verdict.status is not Status.UNDECIDED
    has_no_proof_to_find = found.is_heuristic or block.objective == "nnz"
    if found.is_optimal or found.timed_out or (is_valid and has_no_proof_to_find):
        return found
    factoring = Factoring(block.properties, settings.deadline, splits=block.weights.allows_zero)
    most = CHEAP_ENTRIES if is_valid else math.inf
    if (dense := factoring.densely(block.sparse, most)) is not None:
        log.debug("next: dense factors")
        return solve(Problem([replace(block, factors=dense)]), settings)
    if failure is not None:
        raise failure
    return found
