"""The exact route: follow the central path, finish at a vertex, and certify it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.measures import norm1
from pyomo_ginv.native.answer import Answer, Report
from pyomo_ginv.native.interior.face import Face, leave_ties, without_twins
from pyomo_ginv.native.interior.newton import Program
from pyomo_ginv.native.interior.path import Point, central_path, cold_start, warm_start
from pyomo_ginv.native.polish import drop_smallest
from pyomo_ginv.runtime import Deadline, single_blas_thread

ROUTE = "interior-point"
# The proved gap that counts as exact: what a simplex solver's tolerances give.
EXACT_GAP = 1e-7
# By this gap the zeros can usually be told from the small entries.
FINISH_GAP = 3e-10
# Below this order a second BLAS thread costs more than it gains.
THREADED_ORDER = 4000
# The slower, surer Newton form is a retry only while its steps take under a second.
RETRY_ORDER = 3000
# How much of the cold start a warm one takes: with less, the first steps are short.
COLD_SHARE = 0.05


class ExactSolver:
    """Solves one program after another, each from near the optimum of the last.

    `budget` is the Frobenius norm of the entries that may be rounded to zero.
    """

    def __init__(self, budget: float, gap: float, deadline: Deadline) -> None:
        self._budget, self._gap, self._deadline = budget, min(gap, EXACT_GAP), deadline
        self._last: Point | None = None
        self._movement = 1.0

    def forget(self) -> None:
        self._last = None

    def solve(self, program: Program, report: Report = lambda gap: None) -> Answer:
        with single_blas_thread(program.order < THREADED_ORDER):
            before = self._last
            for attempt, start in self._attempts(program):
                answer = self._follow(attempt, start, report)
                if answer.solved or self._deadline.passed:
                    break
        if before is not None and self._last is not None:
            moved = np.linalg.norm(self._last.Y - before.Y)
            self._movement = float(moved / np.linalg.norm(program.space.origin))
        return answer

    def _attempts(self, program: Program) -> Iterator[tuple[Program, Point]]:
        if self._last is not None and self._last.parts.shape[1:] == program.offset.shape:
            # A quadratic path moves smoothly, so its last move foretells the next; an LP's jumps.
            share = (
                min(COLD_SHARE, max(1e-6, self._movement / 2)) if program.curvature else COLD_SHARE
            )
            yield program, warm_start(program, self._last, share)
        yield program, cold_start(program)
        careful = replace(program, eliminate=False)
        if careful.order != program.order and careful.order <= RETRY_ORDER:
            yield careful, cold_start(careful)

    def _follow(self, program: Program, start: Point, report: Report) -> Answer:
        # A penalized LP has many tiny entries, which take longer to tell from zeros.
        finish_gap = FINISH_GAP * (1e-3 if program.l1_weight else 1)
        best, least_error = start, np.inf
        bound, dual = 0.0, start.dual[0]
        for point, infeasibility in central_path(program, start):
            report(gap := point.gap)
            # An infeasible multiplier misprices only the distance still to go, which is small.
            error = max(gap, 1e-2 * infeasibility)
            if error < least_error:
                self._last, best, least_error = point, point, error
            late = self._deadline.passed
            if (gap < 1e-6 or late) and (
                proved := program.space.lower_bound(point.dual[0])
            ) > bound:
                bound, dual = proved, point.dual[0]
            if late or gap < 1e-15:
                break
            if gap < finish_gap and (Y := self._vertex(program, point)) is not None:
                answer = self._certified(program, Y, bound, dual, error)
                if answer.solved:
                    return answer
        return self._certified(program, best.Y, bound, dual, least_error)

    def _certified(
        self, program: Program, Y: Array, bound: float, dual: Array, error: float
    ) -> Answer:
        H = drop_smallest(program.space.origin + program.space.left.basis @ Y, self._budget)
        if program.is_plain:
            error = 1 - bound / norm1(H)
        return Answer(H, ROUTE, error <= self._gap, bound, dual)

    def _vertex(self, program: Program, point: Point) -> Array | None:
        """Return None if the zeros are not yet told apart from the small entries."""

        def holds(Y: Array, zeros: Array) -> bool:
            values = program.offset + program.forward(Y)
            allowed = program.objective(point.Y) + 1e-9 * norm1(values)
            left_over = np.linalg.norm(values[zeros])
            return bool(left_over <= self._budget and program.objective(Y) <= allowed)

        found = None
        with suppress(np.linalg.LinAlgError):
            face = Face(program, point.zeros())
            if holds(Y := face.nearest(point.Y), face.zeros):
                found = Y
                if (merged := without_twins(face, Y)) is not None and holds(*merged):
                    found = Y = merged[0]
                    face = Face(program, merged[1])
                if (corner := leave_ties(face, Y, self._deadline)) is not None:
                    Y, zeros = corner
                    if holds(Y := Face(program, zeros).nearest(Y), zeros):
                        found = Y
        return found
