"""The exact route: follow the central path, finish at a vertex, and certify it."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyomo_ginv.linalg.inputs import Array
from pyomo_ginv.linalg.measures import norm1, without_rounding_noise
from pyomo_ginv.native.answer import Answer, Report
from pyomo_ginv.native.crossover import Face, leave_ties
from pyomo_ginv.native.interior import Point, central_path, cold_start, warm_start
from pyomo_ginv.native.newton import Program
from pyomo_ginv.runtime import Deadline, single_blas_thread

ROUTE = "interior-point"
EXACT_GAP = 1e-7
RESTART_GAP = 3e-3
THREADED_ORDER = 1500


class ExactSolver:
    """Solves one program after another, starting each from a central point of the last."""

    def __init__(self) -> None:
        self._restart: Point | None = None

    def forget(self) -> None:
        self._restart = None

    def solve(
        self, program: Program, deadline: Deadline, report: Report = lambda gap: None
    ) -> Answer:
        with single_blas_thread(program.order < THREADED_ORDER):
            earlier, self._restart = self._restart, None
            if earlier is not None and earlier.parts.shape[1:] == program.offset.shape:
                answer = self._follow(program, warm_start(program, earlier), deadline, report)
                if answer.solved or deadline.passed:
                    return answer
            return self._follow(program, cold_start(program), deadline, report)

    def _follow(self, program: Program, start: Point, deadline: Deadline, report: Report) -> Answer:
        finish_gap = 1e-10 if program.curvature else 1e-9
        best: tuple[Point, float] | None = None
        bound, dual = 0.0, start.dual[0]
        for point, infeasibility in central_path(program, start):
            gap = point.gap
            report(gap)
            if gap > RESTART_GAP or self._restart is None:
                self._restart = point
            if gap < 1e-6 or deadline.passed:
                if (proved := program.space.lower_bound(point.dual[0])) > bound:
                    bound, dual = proved, point.dual[0]
            if best is None or _error(point, infeasibility) < _error(*best):
                best = point, infeasibility
            if deadline.passed or gap < 1e-15:
                break
            if gap < finish_gap and _error(point, infeasibility) < EXACT_GAP:
                if (Y := _vertex(program, point, deadline)) is not None:
                    answer = _certified(program, Y, bound, dual, _error(point, infeasibility))
                    if answer.solved:
                        return answer
        assert best is not None
        return _certified(program, best[0].Y, bound, dual, _error(*best))


def _error(point: Point, infeasibility: float) -> float:
    # An infeasible multiplier misprices only the distance still to go, which is small.
    return max(point.gap, 1e-2 * infeasibility)


def _certified(program: Program, Y: Array, bound: float, dual: Array, error: float) -> Answer:
    H = without_rounding_noise(program.space.origin + program.space.left.basis @ Y)
    if program.is_plain:
        error = 1 - bound / norm1(H)
    return Answer(H, ROUTE, error <= EXACT_GAP, bound, dual)


def _vertex(program: Program, point: Point, deadline: Deadline) -> Array | None:
    """Return None if the zeros are not yet told apart from the small entries."""

    def holds(Y: Array, zeros: Array) -> bool:
        values = program.offset + program.forward(Y)
        allowed = program.objective(point.Y) + 1e-9 * norm1(values)
        exact = np.abs(values * zeros).max() <= 1e-13 * np.abs(values).max()
        return bool(exact and program.objective(Y) <= allowed)

    found = None
    with suppress(np.linalg.LinAlgError):
        face = Face(program, point.zeros())
        if holds(Y := face.nearest(point.Y), face.zeros):
            found = Y
            if (corner := leave_ties(face, Y, deadline)) is not None:
                Y, zeros = corner
                if holds(Y, zeros) or holds(Y := Face(program, zeros).nearest(Y), zeros):
                    found = Y
    return found
