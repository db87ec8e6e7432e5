"""A large sparse matrix, a component at a time. Each has its own ladder and its own verdict."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from pyomo_ginv.errors import UndecidedError
from pyomo_ginv.factor.components import Factoring
from pyomo_ginv.native.basic_inverses import stand_in
from pyomo_ginv.native.plan.settings import Settings, log
from pyomo_ginv.native.plan.size_checks import require_room
from pyomo_ginv.native.presolve.components import by_components
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.solution import Solution, Values, Verdict
from pyomo_ginv.runtime.memory import CHEAP_ENTRIES
from pyomo_ginv.runtime.progress import Report, Tally
from pyomo_ginv.status import Status

Solve = Callable[[Problem, Settings], Solution]

# What an inverse that needs no solving takes for a small component.
STAND_IN_SECONDS = 1e-3


def by_parts(problem: Problem, settings: Settings, solve: Solve) -> Solution:
    reduction = by_components(problem)
    assert reduction is not None
    log.debug("%s", reduction.reason)
    pieces = [each.piece for each in reduction.problems]
    checking = min(require_room(pieces, settings.deadline), max(0, settings.deadline.remaining)) / 2
    settings = replace(settings, deadline=settings.deadline.shifted(-checking))
    return reduction.back(_each(pieces, settings, solve))


def _each(pieces: Sequence[Piece], settings: Settings, solve: Solve) -> Iterator[Solution]:
    done, total = 0, sum(piece.shape[1] for piece in pieces)
    for at, piece in enumerate(pieces):
        deadline = settings.deadline.shifted(-STAND_IN_SECONDS * (len(pieces) - at - 1))
        report = _as_share(settings.report, done, piece.shape[1], total)
        own = replace(settings, deadline=deadline, report=report)
        settings.deadline.require_time_for("an inverse of each component of A")
        if piece.is_sparse:
            yield _with_an_svd_behind(piece, own, solve)
        elif deadline.passed:
            H, name = stand_in(piece)
            yield Solution(name, Values([H]), late=True, verdict=Verdict(Status.FEASIBLE))
        else:
            yield solve(Problem([piece]), own)
        settings.report(Tally(done := done + piece.shape[1], total))


def _as_share(report: Report, before: int, width: int, total: int) -> Report:
    def of_all(remark: str | Tally) -> None:
        if isinstance(remark, Tally):
            remark = Tally(before + width * remark.done // remark.total, total)
        report(remark)

    return of_all


def _with_an_svd_behind(piece: Piece, settings: Settings, solve: Solve) -> Solution:
    """An SVD is asked for a valid inverse if it fits, and for a proof only if it is cheap."""
    failure, found = None, Solution("")
    try:
        found = solve(Problem([piece]), settings)
    except UndecidedError as error:
        failure = error
    is_valid = found.verdict.status is not Status.UNDECIDED
    has_no_proof_to_find = found.is_heuristic or piece.objective == "nnz"
    if found.is_optimal or found.late or (is_valid and has_no_proof_to_find):
        return found
    factoring = Factoring(piece.properties, settings.deadline, splits=piece.prices.allows_zero)
    most = CHEAP_ENTRIES if is_valid else math.inf
    if (dense := factoring.densely(piece.sparse, most)) is not None:
        log.debug("next: dense factors")
        return solve(Problem([replace(piece, factors=dense)]), settings)
    if failure is not None:
        raise failure
    return found
