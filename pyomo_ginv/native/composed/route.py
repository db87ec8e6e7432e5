"""Solve a composed problem: gather evidence, from the cheapest on, until some of it is proved."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_ginv.errors import InfeasibleError, UnboundedError, UndecidedError, UnsuitableSolverError
from pyomo_ginv.limits import MAX_NEWTON_ENTRIES
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.measures import EXACT_RESIDUAL
from pyomo_ginv.linalg.zeros import drop_smallest, zeroing_budget
from pyomo_ginv.native.answer import MODEL_GAP, Report, silent
from pyomo_ginv.native.certify import judge
from pyomo_ginv.native.composed.bare import BareSolver
from pyomo_ginv.native.composed.distant import without_distant_limits
from pyomo_ginv.native.composed.path import FAR_OUT, FEASIBLE, RESIDUE, CentralPath, End
from pyomo_ginv.native.composed.problem import Composed, Outcome
from pyomo_ginv.native.composed.stated import Stated
from pyomo_ginv.native.composed.terms import Terms
from pyomo_ginv.native.duality.statement import Evidence
from pyomo_ginv.native.finish.polish import refitted
from pyomo_ginv.native.general.handover import general_evidence
from pyomo_ginv.native.interior import route as interior
from pyomo_ginv.native.interior.path import Point
from pyomo_ginv.native.interior.program import IDLE_PRICE
from pyomo_ginv.native.interior.route import THREADED_ORDER, warm_share
from pyomo_ginv.runtime import Deadline, single_blas_thread
from pyomo_ginv.status import Status

# Prices for a broken limit, tried in turn: each must exceed the multipliers, but costs digits.
LIMIT_PRICES = (1e4, 1e8, 1e12)
# A limit whose multiplier stays below this, at a price of 1, has no part in a conflict.
IDLE_MULTIPLIER = 1e-6
# Where the usual scaled cost is below one over this, fine terms are needed to see it.
DROWNED = 100


class ComposedSolver:
    """Solves one problem after another, each from near the optimum of the last.

    With `hands_over`, a general solver gets what the interior point cannot prove.
    """

    def __init__(self, *, hands_over: bool) -> None:
        self._hands_over, self._movement = hands_over, 1.0
        self.forget()

    def forget(self) -> None:
        self._last: Point | None = None
        self._bare = BareSolver(hands_over=self._hands_over)

    def solve(self, problem: Composed, deadline: Deadline, report: Report = silent) -> Outcome:
        """The optimum, or else the best feasible point seen. Raises where there is none."""
        deadline.enforce()
        if self._bare.takes(problem):
            return self._bare.solve(problem, deadline, report)
        terms = prepared(problem)
        with single_blas_thread(terms.system.order < THREADED_ORDER):
            stated, feasible = Stated(problem), []
            statement = stated.statement
            gap = max(MODEL_GAP, statement.equations.noise)
            for route, evidence in self._evidence(problem, terms, stated, deadline, report):
                status = judge(statement, evidence, gap, deadline=deadline).status
                if status is Status.INFEASIBLE:
                    raise InfeasibleError.of("ginv")
                if status is Status.UNBOUNDED:
                    raise UnboundedError.of("ginv")
                if status is Status.OPTIMAL:
                    return stated.outcome(evidence, route, status)
                if status is Status.FEASIBLE and evidence.point is not None:
                    value = statement.value(statement.equations.extended(evidence.point))
                    feasible.append((value, route, evidence))
        if not feasible:
            way_out = "Try solver='highs' or 'clarabel', whose word is not checked."
            raise UndecidedError.of("Solver 'ginv'", way_out)
        _, route, evidence = min(feasible, key=lambda found: found[0])
        return stated.outcome(evidence, route, Status.FEASIBLE)

    def _evidence(
        self, problem: Composed, terms: Terms, stated: Stated, deadline: Deadline, report: Report
    ) -> Iterator[tuple[str, Evidence]]:
        for evidence in self._own_evidence(problem, terms, stated, deadline, report):
            yield interior.ROUTE, evidence
        if self._hands_over:
            report("no verdict is proved; asking a general solver")
            budgets = [zeroing_budget(piece.factors) for piece in problem.pieces]
            yield from general_evidence(stated.statement, budgets, None, deadline)

    def _own_evidence(
        self, problem: Composed, terms: Terms, stated: Stated, deadline: Deadline, report: Report
    ) -> Iterator[Evidence]:
        if (near := without_distant_limits(problem, terms)) is not None:
            yield from self._own_evidence(near, prepared(near), stated, deadline, report)
        # Coarse terms see only the dearest costs, and fine ones may founder on them.
        if DROWNED * terms.fine_level < terms.level:
            yield from self._on_paths(Terms(problem, fine=True), stated, deadline, report)
        yield from self._on_paths(terms, stated, deadline, report)

    def _on_paths(
        self, terms: Terms, stated: Stated, deadline: Deadline, report: Report
    ) -> Iterator[Evidence]:
        least_broken = None
        for penalty in LIMIT_PRICES:
            box = terms.box(penalty * max(1, np.abs(terms.linear).max()))
            path = CentralPath(terms, box, True, deadline, report)
            end = self._followed(terms, path, box, may_start_warm=penalty == LIMIT_PRICES[0])
            size = max(1.0, np.abs(end.u).max(initial=0))
            seems_optimal = (
                end.converged and terms.violation(terms.values(end.u)) <= FEASIBLE * size
            )
            if seems_optimal:
                self._last = self._last if terms.is_fine else end.point
                u = end.u if terms.is_curved else path.vertex(end)
                last, inner = (
                    stated.multipliers(
                        terms.w(Y) * terms.units, terms.slopes(dual, terms.w(u)), terms.duals(dual)
                    )
                    for Y, dual in ((end.point.Y, end.point.dual), end.short_of_the_end())
                )
                yield stated.optimum(_finished(terms, u), last, inner)
                if size <= FAR_OUT:
                    return
            if least_broken is None:
                least_broken = _least_broken(terms, deadline, report)
                dual = least_broken.point.dual
                yield stated.conflict(terms.duals(dual * (np.abs(dual) > IDLE_MULTIPLIER)))
            yield stated.ray(_finished(terms, least_broken.u), path.ray_near(end.u) * terms.units)
            if seems_optimal:
                return

    def _followed(
        self, terms: Terms, path: CentralPath, box: Array, *, may_start_warm: bool
    ) -> End:
        before = self._last
        if (
            may_start_warm
            and before is not None
            and not terms.is_fine
            and (before.Y.shape, before.box.shape) == ((terms.size,), box.shape)
            and np.array_equal(before.box > 0, box > 0)
        ):
            end = path.follow(path.start(None, before, warm_share(terms.is_curved, self._movement)))
            moved = np.linalg.norm(end.point.Y - before.Y) / (np.linalg.norm(terms.origin) or 1)
            self._movement = float(moved) if end.converged else 1.0
            if end.converged:
                return end
        if (end := path.follow(start := path.start())).converged:
            return end
        again = path.follow(start, cautious=True)
        return again if again.converged else end


def _finished(terms: Terms, u: Array) -> Array:
    """w in the model's units, with exact zeros."""
    w, problem = terms.w(u), terms.problem
    for piece, X in zip(problem.pieces, problem.split(w), strict=True):
        X[:] = drop_smallest(X, zeroing_budget(piece.seen, EXACT_RESIDUAL / 100))
    own = w[len(problem.costs) :]
    own[np.abs(own) < RESIDUE] = 0
    w *= terms.units
    for piece, H in zip(problem.pieces, problem.split(w), strict=True):
        if (seen := piece.seen) is not (factors := piece.factors):
            H[:] = factors.from_scaled(
                refitted(factors, piece.space(factors), seen, seen.to_scaled(H))
            )
    return w


def prepared(problem: Composed) -> Terms:
    """Raises `UnsuitableSolverError` for what is beyond the engine, before any step is taken."""
    if any(piece.nuclear for piece in problem.pieces):
        raise UnsuitableSolverError(
            "Solver 'ginv' takes 'ginv.nuclear' only beside a plain norm1, with no constraints or "
            "bounds of yours. Use 'scs'."
        )
    terms = Terms(problem)
    if terms.system.entries > MAX_NEWTON_ENTRIES:
        raise UnsuitableSolverError(
            "The model is too large for solver 'ginv': a Newton step needs "
            f"{terms.system.entries * 8 / 1e9:.1f} GB. Use 'highs'."
        )
    return terms


def _least_broken(terms: Terms, deadline: Deadline, report: Report) -> End:
    """Minimize the violation alone."""
    box = terms.box(1.0)
    box[:, : terms.first_limit] = IDLE_PRICE
    path = CentralPath(terms, box, False, deadline, report)
    if not (end := path.follow(path.start())).converged:
        end = min(end, path.follow(path.start(), cautious=True), key=lambda each: each.error)
    return end
