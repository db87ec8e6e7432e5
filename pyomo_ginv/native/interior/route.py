"""The exact route: follow the central path, and finish at a vertex."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.measures import norm1
from pyomo_ginv.linalg.zeros import drop_smallest
from pyomo_ginv.native.answer import Answer, Report, silent
from pyomo_ginv.native.certify import norm_bound
from pyomo_ginv.native.finish.polish import polish
from pyomo_ginv.native.interior.face import Face, without_twins
from pyomo_ginv.native.interior.path import Point, central_path, cold_start, warm_start
from pyomo_ginv.native.interior.program import Program
from pyomo_ginv.native.interior.ties import LEAVING_PRICES, PERTURBATION, tie_breaker
from pyomo_ginv.runtime import GRACE, Deadline, single_blas_thread

ROUTE = "interior-point"
# By this gap the zeros can usually be told from the small entries.
FINISH_GAP = 3e-10
# Below this error, this many steps that do not halve it show that rounding has taken over.
STALLED_GAP, STALLED_STEPS = 1e-7, 4
# Flops a second, on the low side: the first step is not begun if it cannot end in time.
SLOW_FLOPS = 3e10
# Below this order a second BLAS thread costs more than it gains.
THREADED_ORDER = 4000
# The slower, surer Newton form is a retry only while its steps take under a second.
RETRY_ORDER = 3000
# Where A itself is too ill-conditioned for this gap, that retry seldom helps and must be cheap.
NOISY_GAP, NOISY_RETRY_ORDER = 1e-6, 1000
# How much of the cold start a warm one takes: with less, the first steps are short.
COLD_SHARE = 0.05
# Where a second solve takes half a second or more, it is not worth this share of the nonzeros.
DEAR_FLOPS, FEW_TIES = 5e8, 2e-3


def has_stalled(errors: Sequence[float]) -> bool:
    earlier = min(errors[:-STALLED_STEPS], default=np.inf)
    return bool(earlier < STALLED_GAP and min(errors[-STALLED_STEPS:]) > earlier / 2)


def warm_share(curved: bool, movement: float) -> float:
    """A quadratic path moves smoothly, so its last move foretells the next; an LP's jumps."""
    return min(COLD_SHARE, max(1e-6, movement / 2)) if curved else COLD_SHARE


class ExactSolver:
    """Solves one program after another, each from near the optimum of the last.

    `budget` is the Frobenius norm of the entries that may be rounded to zero.
    """

    def __init__(self, budget: float, gap: float, deadline: Deadline) -> None:
        self._budget, self._gap, self.deadline = budget, gap, deadline
        self._last: Point | None = None
        self._movement, self._late = 1.0, False

    def forget(self) -> None:
        self._last = None

    def solve(self, program: Program, report: Report = silent) -> Answer:
        with single_blas_thread(program.order < THREADED_ORDER):
            before, self._late = self._last, False
            for attempt, start in self._attempts(program):
                answer = self._follow(attempt, start, report)
                if answer.converged or answer.late:
                    break
        if before is not None and self._last is not None:
            moved = np.linalg.norm(self._last.Y - before.Y)
            self._movement = float(moved / (np.linalg.norm(program.space.origin) or 1))
        return answer

    def _attempts(self, program: Program) -> Iterator[tuple[Program, Point]]:
        if (
            self._last is not None
            and self._last.parts.shape[1:] == program.offset.shape
            and self._last.Y.shape == program.shape
            and np.array_equal(self._last.box, program.box)
        ):
            share = warm_share(bool(program.curvature), self._movement)
            yield program, warm_start(program, self._last, share)
        yield program, cold_start(program)
        careful = replace(program, eliminate=False)
        most = RETRY_ORDER if self._gap < NOISY_GAP else NOISY_RETRY_ORDER
        if careful.order != program.order and careful.order <= most:
            yield careful, cold_start(careful)

    def _path(
        self, program: Program, start: Point, report: Report
    ) -> Iterator[tuple[Point, float]]:
        """The central path, with each point's error, until it stalls or no step fits in."""
        seconds, clock = program.flops / SLOW_FLOPS, time.perf_counter()
        errors: list[float] = []
        for point, infeasibility in central_path(program, start):
            if errors:
                seconds, clock = time.perf_counter() - clock, time.perf_counter()
            report(f"gap {point.gap:.1e}")
            # An infeasible multiplier misprices only the distance still to go, which is small.
            errors.append(max(point.gap, 1e-2 * infeasibility))
            yield point, errors[-1]
            if point.gap < 1e-15 or has_stalled(errors) or self._is_late(seconds):
                return

    def _is_late(self, seconds_needed: float = 0.0) -> bool:
        self._late |= self.deadline.remaining <= max(0.0, seconds_needed - GRACE)
        return self._late

    def _follow(self, program: Program, start: Point, report: Report) -> Answer:
        proof, error = _Proof(program, self._gap, self.deadline.shifted(GRACE)), np.inf
        for point, error, face, Y in self._finishes(program, start, report, proof):
            self._last = point
            proof.take(point)
            answer = self._answer(program, Y, proof, error)
            if answer.converged and face is not None:
                if (vertex := self._vertex(point, face, Y, report)) is Y:
                    return replace(answer, converged=not self._late, late=self._late)
                corner = self._answer(program, vertex, proof, error)
                return corner if corner.converged or corner.late else answer
        return answer

    def _finishes(
        self, program: Program, start: Point, report: Report, proof: _Proof | None = None
    ) -> Iterator[tuple[Point, float, Face | None, Array]]:
        """Points near the optimum, each with its face and its Y there; last, the best as it is."""
        best, least_error = start, np.inf
        # A penalized LP has many tiny entries, which take longer to tell from zeros.
        finish_gap = FINISH_GAP * (1e-3 if program.l1_weight else 1)
        for point, error in self._path(program, start, report):
            if error < least_error:
                best, least_error = point, error
            # Near a tie the last steps spoil the multipliers, and earlier ones prove more.
            if proof is not None and program.is_plain and finish_gap <= point.gap < self._gap:
                proof.take(point)
            if point.gap < finish_gap and (found := self._face(program, point)):
                yield point, error, *found
        if least_error < STALLED_GAP and (found := self._face(program, best, patient=True)):
            yield best, least_error, *found
        yield best, least_error, None, best.Y

    def _answer(self, program: Program, Y: Array, proof: _Proof, error: float) -> Answer:
        H = drop_smallest(program.space.origin + program.space.left.basis @ Y, self._budget)
        if program.is_plain:
            value = program.prices.value(H)
            if np.abs(H - program.prices.clipped(H)).max() <= self._budget:
                error = 1 - proof.bound / value if value else 0.0
        converged = error <= self._gap and not self._late
        return Answer(H, ROUTE, converged, proof.dual, self._late, penalty_dual=proof.penalty_dual)

    def _face(
        self, program: Program, point: Point, patient: bool = False
    ) -> tuple[Face, Array] | None:
        """None if the zeros are not yet told apart; if `patient`, those that resist are freed."""
        if self._late:
            return None
        with suppress(np.linalg.LinAlgError):
            face = Face(program, zeros := point.zeros())
            if self._holds(program, point, Y := face.nearest(point.Y), zeros):
                return face, Y
            if patient and len(zeros) == 1:
                space = program.space
                H = polish(
                    space,
                    program.values(point.Y)[0],
                    zeros[0],
                    self._budget / 2,
                    100,
                    self.deadline,
                )
                Y, zeros = space.left.basis.T @ (H - space.origin), (H == 0)[None]
                if self._holds(program, point, Y, zeros, max(1e-9, 10 * point.gap)):
                    return Face(program, zeros), Y
        return None

    def _holds(
        self, program: Program, point: Point, Y: Array, zeros: Array, slack: float = 1e-9
    ) -> bool:
        values = program.values(Y)
        if np.linalg.norm(values[zeros]) > self._budget:
            return False
        # Under a huge price the rounding left in a zero would count.
        rounding = float((np.abs(values) * zeros * program.box.max(axis=0)).sum())
        allowed = program.objective(point.Y) + slack * norm1(values[0] * program.box.min(axis=0)[0])
        return bool(program.objective(Y) - rounding <= allowed)

    def _vertex(self, point: Point, face: Face, Y: Array, report: Report) -> Array:
        """Y itself if optima do not tie, or if no vertex is found: it is optimal as it is."""
        program = face.program
        with suppress(np.linalg.LinAlgError):
            merged = without_twins(face, Y)
            if merged is not None and self._holds(program, point, *merged):
                Y, face = merged[0], Face(program, merged[1])
            if program.curvature:
                face = Face(program, face.zeros, curvature=1.0)
            is_dear = program.flops > DEAR_FLOPS
            if face.freedom() <= is_dear * FEW_TIES * np.count_nonzero(~face.zeros):
                return Y
            for leaving_price in LEAVING_PRICES:
                perturbed, start = tie_breaker(program, point, Y, face.zeros, leaving_price)
                _, _, corner, moved = next(
                    self._finishes(perturbed, cold_start(perturbed, start), report)
                )
                if corner is None:
                    break
                if self._holds(
                    program,
                    point,
                    found := Y - start + moved,
                    corner.zeros,
                    2 * PERTURBATION + point.gap,
                ):
                    return found
        return Y


class _Proof:
    """The best multipliers so far: by the bound that they give, or under a penalty the latest."""

    def __init__(self, program: Program, gap: float, deadline: Deadline) -> None:
        self._program, self._gap, self._deadline, self.bound = program, gap, deadline, 0.0
        self.dual: Array | None = None
        self.penalty_dual: Array | None = None

    def take(self, point: Point) -> None:
        program, bound = self._program, 0.0
        dual, self.penalty_dual = program.multipliers(point.Y, point.dual)
        if program.is_plain:
            X = program.values(point.Y)[0]
            bound, dual = norm_bound(program.statement, X, dual, self._gap, self._deadline)
        if bound >= self.bound:
            self.bound, self.dual = bound, dual
