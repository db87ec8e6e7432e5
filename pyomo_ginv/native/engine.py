"""Take a problem apart, send each piece on its route, and put the answers together."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pyomo_ginv.errors import SolverError, TimeLimitError
from pyomo_ginv.limits import require_newton_size
from pyomo_ginv.linalg.affine import TRANSPOSES, AffineSet, inverse_set
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import (
    EXACT_RESIDUAL,
    probed_residual,
    without_rounding_noise,
)
from pyomo_ginv.linalg.parts import connected_parts
from pyomo_ginv.linalg.zeros import zeroing_budget
from pyomo_ginv.native.answer import CLOSED_FORM, Answer, Report, combined, silent
from pyomo_ginv.native.backends.simplex import columns
from pyomo_ginv.native.backends.simplex.columns import Workers
from pyomo_ginv.native.basic import PSEUDOINVERSE, best_seen
from pyomo_ginv.native.columns.factored import (
    column_problem,
    core_set,
    solve_factored,
    split_columns,
)
from pyomo_ginv.native.cost_window import admitted, solve_in_window
from pyomo_ginv.native.duality.statement import SeemsInfeasible
from pyomo_ginv.native.finish.polish import on_free_entries, polish, polish_within
from pyomo_ginv.native.interior.program import Program
from pyomo_ginv.native.interior.route import ExactSolver
from pyomo_ginv.native.judging import Judge, exact_gap
from pyomo_ginv.native.prices import InadmissibleError, Prices
from pyomo_ginv.native.reweighting import sparsest
from pyomo_ginv.native.routes import columns_win, largest_group, may_tie, takes_interior
from pyomo_ginv.native.splitting import route as splitting
from pyomo_ginv.runtime import GRACE, LATE, Deadline, blas_threads_for

DEFAULT_GAP = 1e-4
# Beyond this many components, what a route costs to set up counts.
MANY_PARTS = 8
# Beyond this m n r, polishing takes minutes, so H is held to the large problems' `gap` / 100.
POLISHED_WORK = 1e8
# For each m n r, the seconds before a route on the whole matrix can first stop.
SETUP_SECONDS = 2e-9
# A vertex has as many zeros as its set has dimensions. Past the deadline, only this share of them
# is aimed for, in rounds of this many steps: the last zeros are the slow ones to reach.
HURRIED_ZEROS, HURRIED_PATIENCE = 0.7, 15


@dataclass
class Engine:
    """With `hands_over`, a general solver gets what the routes cannot prove."""

    factors: Factorization
    deadline: Deadline
    gap: float = DEFAULT_GAP
    route: str | None = None
    executor: Executor | None = None
    report: Report = silent
    hands_over: bool = False

    @cached_property
    def exact_solver(self) -> ExactSolver:
        return ExactSolver(
            zeroing_budget(self.factors), exact_gap(self.factors, self.gap), self.deadline
        )

    @cached_property
    def _may_tie(self) -> bool:
        return may_tie(self.factors.A)

    def renew(self, deadline: Deadline, report: Report) -> None:
        """For another solve, which keeps the warm start."""
        self.deadline = self.exact_solver.deadline = deadline
        self.report = report

    def least_norm(self, properties: str, prices: Prices, fewest: bool = False) -> Answer:
        """The best inverse at scaled `prices`; with `fewest`, a sparser one found from it."""
        if properties in TRANSPOSES:
            flipped = replace(self, factors=self.factors.transposed())
            try:
                answer = flipped.least_norm(TRANSPOSES[properties], prices.transposed(), fewest)
            except InadmissibleError as error:
                raise InadmissibleError(error.line, axis=0) from None
            return answer.transposed()
        program = Program(inverse_set(self.factors, properties), prices=prices)
        judge = Judge(
            program, properties, self.factors, self.gap, self.deadline, self.hands_over, fewest
        )
        return judge.certified(partial(self._in_time, properties, prices, fewest))

    def solve(self, program: Program) -> Answer:
        """One program as it stands."""
        judge = Judge(program, "P1", self.factors, self.gap, self.deadline, self.hands_over)
        return judge.certified(partial(self._on_a_route, program))

    def _in_time(self, properties: str, prices: Prices, fewest: bool) -> Answer:
        """At the time limit, an inverse that needs no solving may be better than the route's."""
        answer = self._by_parts(properties, prices, fewest)
        if not answer.late:
            return answer
        objective, found = "nnz" if fewest else "l1", (answer.H, answer.route)
        X, name = best_seen(self.factors, properties, prices, objective, found)
        return replace(answer, H=X, route=name)

    def _by_parts(self, properties: str, prices: Prices, fewest: bool) -> Answer:
        factors = self.factors
        parts = connected_parts(factors.A) if prices.allows_zero else []
        if sum(factors.U[rows].any(axis=0).sum() for rows, _ in parts) != factors.rank:
            parts = []  # the singular vectors mix them
        if not parts or (len(parts[0][0]), len(parts[0][1])) == factors.shape:
            return self._connected(properties, prices, fewest, False)
        (X, dual), answers = np.zeros((2, *factors.shape[::-1])), []
        for rows, own in sorted(parts, key=lambda part: len(part[0]) * len(part[1])):
            engine, place = replace(self, factors=factors.part(rows, own)), np.ix_(own, rows)
            try:
                answer = engine._connected(
                    properties, prices.part(own, rows), fewest, len(parts) > MANY_PARTS
                )
            except SeemsInfeasible as doubt:
                raise doubt.within(X.shape, place) from None
            X[place], dual[place] = answer.H, 0 if answer.dual is None else answer.dual
            answers.append(answer)
        return combined(X, dual, answers)

    def _connected(
        self, properties: str, prices: Prices, fewest: bool, one_of_many: bool
    ) -> Answer:
        factors, properties = self.factors, simplest(self.factors, properties)
        if properties in TRANSPOSES:
            flipped = replace(self, factors=factors.transposed())
            try:
                return flipped._connected(
                    TRANSPOSES[properties], prices.transposed(), fewest, one_of_many
                ).transposed()
            except SeemsInfeasible as doubt:
                raise SeemsInfeasible(doubt.conflict.T) from None
        space = inverse_set(factors, properties)
        split = self._by_columns(properties, space, prices, fewest, one_of_many)
        answer = split or self._whole(space, prices, fewest)
        X = without_rounding_noise(factors, answer.H)
        return replace(answer, H=X if answer.late else prices.clipped(X))

    def _by_columns(
        self, properties: str, space: AffineSet, prices: Prices, fewest: bool, one_of_many: bool
    ) -> Answer | None:
        factors, forced = self.factors, self.route == columns.ROUTE
        if properties not in ("P13", "P123") or not space.dimension or not factors.rank:
            return None
        if not forced and (self.route or not columns_win(factors, prices, self.gap, one_of_many)):
            return None
        split = split_columns(factors, properties, largest_group(factors))
        if len(split.core) > factors.shape[0] - (1 if forced else factors.shape[0] / 4):
            return None
        workers = Workers(self.deadline, self.executor, self.report)
        try:
            answer, left = solve_factored(column_problem(factors, split, prices, fewest), workers)
        except SeemsInfeasible:
            if prices.restricts:
                raise
            return None
        except SolverError:  # HiGHS's tolerances are too coarse for this matrix; ours may not be
            return None
        X, dual, answers = answer.H, answer.dual, [answer]
        assert dual is not None
        if len(split.core):
            answers.append(core := self._core(split.core, prices, fewest))
            X[:, split.core], dual[:, split.core] = core.H, 0 if core.dual is None else core.dual
        X[:, left] = space.origin[:, left]  # valid; `best_seen` may find better
        whole = combined(X, dual, answers)
        if whole.is_approximate:
            return whole
        # Simplex meets each row to its tolerance, which may add up to too much.
        misses = probed_residual(factors, X) > EXACT_RESIDUAL / 2
        if misses and X.size * factors.rank <= POLISHED_WORK:
            limit = self.deadline.shifted(GRACE)
            X = polish_within(prices, space, X, X == 0, zeroing_budget(factors), limit)
            misses = False
        return replace(whole, H=X, route=columns.ROUTE, is_approximate=misses)

    def _core(self, core: Array, prices: Prices, fewest: bool) -> Answer:
        try:
            return self._whole(core_set(self.factors, core), prices.part(columns=core), fewest)
        except SeemsInfeasible as doubt:
            raise doubt.within(self.factors.shape[::-1], (slice(None), core)) from None

    def _whole(self, space: AffineSet, prices: Prices, fewest: bool) -> Answer:
        setting_up = SETUP_SECONDS * space.origin.size * self.factors.rank
        if space.dimension and setting_up > max(0.0, self.deadline.remaining) + GRACE:
            return Answer(space.origin, PSEUDOINVERSE, False, late=True)
        answer = self._on_a_route(Program(space, prices=prices))
        if answer.late:
            return replace(answer, H=self._wound_up(space, prices, answer.H))
        if not fewest or answer.route == CLOSED_FORM:
            return answer
        rounds = [answer]

        def again(reweighted: Prices) -> Array:
            rounds.append(self._on_a_route(Program(space, prices=reweighted)))
            if rounds[-1].late:
                raise TimeLimitError(LATE)
            return rounds[-1].H

        X = sparsest(answer.H, prices, space.banned.dimension == 0, again)
        return replace(
            answer, H=X, late=rounds[-1].late, is_approximate=any(r.is_approximate for r in rounds)
        )

    def _wound_up(self, space: AffineSet, prices: Prices, X: Array) -> Array:
        """Give a dense iterate the zeros that it is heading for."""
        budget, limit = zeroing_budget(self.factors), self.deadline.shifted(GRACE)
        if prices.restricts or X.size - np.count_nonzero(X) >= space.dimension / 2 or limit.passed:
            return X
        zeros = np.abs(X) <= np.quantile(np.abs(X), HURRIED_ZEROS * space.dimension / X.size)
        with blas_threads_for(X.shape):
            return polish(space, X, zeros, budget, HURRIED_PATIENCE, limit)

    def _on_a_route(self, program: Program) -> Answer:
        """By the interior point or by splitting."""
        factors, space, prices = self.factors, program.space, program.prices
        budget = zeroing_budget(factors)
        if space.dimension == 0 or (factors.rank == 0 and prices.allows_zero):
            H = admitted(prices, space.origin, budget)
            return Answer(H, CLOSED_FORM, True, prices.slopes(H))
        if takes_interior(program, self.gap, self.route, self._may_tie):
            require_newton_size(program.entries)
            route = partial(self.exact_solver.solve, report=self.report)
        else:
            budget = zeroing_budget(factors, self.gap / 100)
            route = partial(self._by_splitting, budget=budget)
            if (X := on_free_entries(space, prices, budget, self.deadline)) is not None:
                return Answer(prices.clipped(X), splitting.ROUTE, True, is_approximate=True)
        if prices.is_plain:
            return route(program)
        return solve_in_window(route, program, factors, budget)

    def _by_splitting(self, program: Program, budget: float) -> Answer:
        space, prices = program.space, program.prices
        prices = replace(prices, costs=np.where(program.forbidden, np.inf, prices.costs))
        tied = self._may_tie
        # Some float32 BLAS kernels raise the "invalid" flag on sound data; the proof is in float64.
        with blas_threads_for(space.origin.shape), np.errstate(invalid="ignore"):
            return splitting.solve_by_splitting(
                space, prices, self.gap, budget, self.deadline, self.report, tied
            )


def simplest(factors: Factorization, properties: str) -> str:
    """At full rank P1 implies P3 or P4, which splits the problem into small ones."""
    (m, n), r = factors.shape, factors.rank
    if r == m and properties in ("P1", "P123"):
        return "P13"
    return "P14" if r == n and properties in ("P1", "P124") else properties
