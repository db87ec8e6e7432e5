"""``SolverFactory("ginv")``"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo.opt import SolverFactory, TerminationCondition

from pyomo_ginv.errors import InfeasibleError, InputError, TimeLimitError, UnboundedError, warn
from pyomo_ginv.native.answer import silent, solver_name
from pyomo_ginv.native.composed.problem import TooManyRows
from pyomo_ginv.native.composed.route import ComposedSolver
from pyomo_ginv.results.verify import verified
from pyomo_ginv.runtime import Deadline
from pyomo_ginv.solvers.base import Found, OwnSolver
from pyomo_ginv.solvers.structured.reading import Reading
from pyomo_ginv.status import Status

VERDICTS = {
    InfeasibleError: TerminationCondition.infeasible,
    UnboundedError: TerminationCondition.unbounded,
    TimeLimitError: TerminationCondition.maxTimeLimit,
}


@SolverFactory.register(
    "ginv", doc="pyomo_ginv's own engine, for continuous models around its blocks"
)
class Structured(OwnSolver):
    """Replaces each block's equations by their solution, and keeps the user's rows beside them.

    A second solve of a model of the same shape starts near the first one's optimum.
    """

    name = "ginv"

    def __init__(self, options: Mapping[str, Any] | None = None, **others: Any) -> None:
        super().__init__(options, **others)
        self._engine = ComposedSolver(hands_over=True)

    def run(self, model: Any, options: dict[str, Any], deadline: Deadline, tee: bool) -> Found:
        if options:
            raise InputError(
                f"Solver 'ginv' has no options, but got {', '.join(options)}. For a time limit, "
                "pass timelimit=."
            )
        reading, say = Reading(model), print if tee else silent
        problem = reading.problem
        say(
            f"ginv: {len(problem.costs)} entries of H, {len(problem.owners)} other variables, "
            f"{problem.rows.shape[0]} rows and bounds"
        )
        try:
            outcome = self._engine.solve(problem, deadline, say)
        except TooManyRows as error:
            raise reading.explain(error) from None
        except tuple(VERDICTS) as error:
            say(str(error))
            return Found(
                next(verdict for kind, verdict in VERDICTS.items() if isinstance(error, kind)),
                str(error),
            )
        x, cost = reading.checked_values(outcome), 0.0
        for piece, H in zip(problem.pieces, problem.split(x), strict=True):
            verified(piece.factors, H, piece.properties, status=outcome.status, solver=self.name)
            cost += piece.penalty(H)
        duals, objective = reading.duals(outcome), reading.sign * (reading.cost(x) + cost)
        message = f"Solved by {solver_name(outcome.route)}."
        say(f"ginv: {outcome.status}, by {outcome.route}; objective {objective:.10g}")
        if outcome.status is not Status.OPTIMAL:
            message += " The point satisfies the model, but could not be proved optimal."
            warn(message)
            return Found(TerminationCondition.feasible, message, objective, reading.values(x))
        return Found(
            TerminationCondition.optimal,
            message,
            objective,
            reading.values(x),
            duals["dual"],
            duals["rc"],
        )
