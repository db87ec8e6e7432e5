"""Solve a composed problem, or say that it is infeasible or unbounded."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from pyomo_ginv.errors import InfeasibleError, SolverError, UnboundedError, UnsuitableSolverError
from pyomo_ginv.limits import MAX_NEWTON_ENTRIES
from pyomo_ginv.linalg.measures import EXACT_RESIDUAL
from pyomo_ginv.linalg.zeros import drop_smallest, zeroing_budget
from pyomo_ginv.native.answer import Report, silent
from pyomo_ginv.native.composed.bare import BareSolver
from pyomo_ginv.native.composed.distant import solved_without_distant_limits
from pyomo_ginv.native.composed.path import FAR_OUT, FEASIBLE, CentralPath, End
from pyomo_ginv.native.composed.problem import Composed, Outcome
from pyomo_ginv.native.composed.terms import Terms
from pyomo_ginv.native.interior import route as interior
from pyomo_ginv.native.interior.path import Point
from pyomo_ginv.native.interior.program import IDLE_PRICE
from pyomo_ginv.native.interior.route import THREADED_ORDER, warm_share
from pyomo_ginv.native.polish import refitted
from pyomo_ginv.runtime import Deadline, single_blas_thread

# Prices for a broken limit, tried in turn: each must exceed the multipliers, but costs digits.
LIMIT_PRICES = (1e4, 1e8, 1e12)
# A scaled limit that the least violation still breaks by this much cannot be met.
INFEASIBLE = 1e-7
# Where the usual scaled cost is below one over this, fine terms are needed to see it.
DROWNED = 100
# If they fail, the coarse optimum stands where its scaled objective is at least this.
RESOLVED = 1e-4
# Over a wider span of costs, the rounding of the dearest can look like a ray.
TRUSTED_SPAN = 1e8


class NoConvergence(SolverError):
    """No optimum, and no proof that there is none."""


class ComposedSolver:
    """Solves one problem after another, each from near the optimum of the last."""

    def __init__(self) -> None:
        self._last: Point | None = None
        self._movement = 1.0
        self._bare = BareSolver()

    def forget(self) -> None:
        self._last = None
        self._bare = BareSolver()

    def solve(self, problem: Composed, deadline: Deadline, report: Report = silent) -> Outcome:
        deadline.enforce()
        if self._bare.takes(problem):
            return self._bare.solve(problem, deadline, report)
        terms, again = prepared(problem), partial(self.solve, deadline=deadline, report=report)
        if outcome := solved_without_distant_limits(problem, terms, again):
            return outcome
        with single_blas_thread(terms.system.order < THREADED_ORDER):
            if DROWNED * terms.fine_level < terms.level:
                terms, path, end = self._on_two_scales(problem, terms, deadline, report)
            else:
                path, end = self._optimum(terms, deadline, report)
            u = end.u if terms.is_curved else path.vertex(end)
        w = terms.w(u)
        if np.abs(w[: len(terms.capped)][terms.capped]).max(initial=0) > 1e-12:
            raise SolverError("The costs of the entries of H span more than float64 can optimize.")
        for piece, X in zip(problem.pieces, problem.split(w), strict=True):
            X[:] = drop_smallest(X, zeroing_budget(piece.seen, EXACT_RESIDUAL / 100))
        w *= terms.units
        for piece, H in zip(problem.pieces, problem.split(w), strict=True):
            if (seen := piece.seen) is not (factors := piece.factors):
                H[:] = factors.from_scaled(
                    refitted(factors, piece.space(factors), seen, seen.to_scaled(H))
                )
        return Outcome(w, terms.duals(end.point.dual), interior.ROUTE)

    def _on_two_scales(
        self, problem: Composed, coarse: Terms, deadline: Deadline, report: Report
    ) -> tuple[Terms, CentralPath, End]:
        """Coarse terms see only the dearest costs, and fine ones may founder on them."""
        fine, fallback = Terms(problem, fine=True), None
        with suppress(NoConvergence):
            path, end = self._optimum(coarse, deadline, report)
            if abs(fine.smooth(end.u)[0]) * fine.level >= RESOLVED * coarse.level:
                fallback = coarse, path, end
        try:
            return fine, *self._optimum(fine, deadline, report)
        except UnboundedError:
            if coarse.level < TRUSTED_SPAN * fine.level:
                raise
        except NoConvergence:
            if fallback:
                return fallback
        raise SolverError(
            "The costs in the objective span more than solver 'ginv' can optimize in float64. Turn "
            "the dearest into constraints, or use solver='highs' or 'clarabel'."
        )

    def _optimum(self, terms: Terms, deadline: Deadline, report: Report) -> tuple[CentralPath, End]:
        is_feasible, before = False, self._last
        for penalty in LIMIT_PRICES:
            box = terms.box(penalty * max(1, np.abs(terms.linear).max()))
            path = CentralPath(terms, box, True, deadline, report)
            starts = [path.start()]
            if (
                penalty == LIMIT_PRICES[0]
                and before is not None
                and not terms.is_fine
                and (before.Y.shape, before.box.shape) == ((terms.size,), box.shape)
                and np.array_equal(before.box > 0, box > 0)
            ):
                starts.insert(
                    0, path.start(None, before, warm_share(terms.is_curved, self._movement))
                )
                self._movement = 1.0
            for start in starts:
                if (end := path.follow(start)).converged:
                    break
            else:
                again = path.follow(starts[-1], cautious=True)
                end = again if again.converged else end
            size = max(1.0, np.abs(end.u).max(initial=0))
            broken = terms.violation(terms.values(end.u)) / size
            seems_optimal = end.converged and broken <= FEASIBLE
            is_on_ray = seems_optimal and size > FAR_OUT and path.leads_along_a_ray(end.u)
            if seems_optimal and not is_on_ray:
                if len(starts) > 1 and before is not None:
                    self._movement = float(
                        np.linalg.norm(end.point.Y - before.Y) / (np.linalg.norm(terms.origin) or 1)
                    )
                self._last = before if terms.is_fine else end.point
                return path, end
            is_feasible = is_feasible or _require_feasible(terms, deadline, report)
            if is_feasible and (is_on_ray or (not end.converged and path.leads_along_a_ray(end.u))):
                raise UnboundedError.of("ginv")
        raise NoConvergence(
            "Solver 'ginv' could not reach the optimum in float64. Rescale the model, or use "
            "solver='highs' or 'clarabel'."
        )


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


def _require_feasible(terms: Terms, deadline: Deadline, report: Report) -> bool:
    """Minimize the violation alone. False if that settles nothing."""
    box = terms.box(1.0)
    box[:, : terms.first_limit] = IDLE_PRICE
    path = CentralPath(terms, box, False, deadline, report)
    if not (end := path.follow(path.start())).converged:
        end = min(end, path.follow(path.start(), cautious=True), key=lambda each: each.error)
    broken = terms.violation(terms.values(end.u))
    if broken > max(INFEASIBLE, 100 * end.error) and end.error < 1e-4:
        raise InfeasibleError.of("ginv")
    return broken <= INFEASIBLE
