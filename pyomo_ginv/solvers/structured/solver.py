"""``SolverFactory("ginv")``"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pyomo.opt import SolverFactory, TerminationCondition

from pyomo_ginv.errors import (
    InfeasibleError,
    InputError,
    TimeLimitError,
    UnboundedError,
    UndecidedError,
    warn,
)
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.native.certify import EXACT_GAP
from pyomo_ginv.native.plan.settings import Settings
from pyomo_ginv.native.plan.solve import solve
from pyomo_ginv.native.plan.starts import Starts
from pyomo_ginv.native.side import TooManyRows
from pyomo_ginv.native.solution import solver_name
from pyomo_ginv.results.verify import verified
from pyomo_ginv.runtime import Deadline, silent
from pyomo_ginv.solvers.base import Found, OwnSolver
from pyomo_ginv.solvers.conic.bridge import Clarabel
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
        self._starts = Starts()

    def run(self, model: Any, options: dict[str, Any], deadline: Deadline, tee: bool) -> Found:  # noqa: FBT001 (released)
        if options:
            raise InputError(
                f"Solver 'ginv' has no options, but got {', '.join(options)}. For a time limit, "
                "pass timelimit=."
            )
        reading, say = Reading(model), print if tee else silent
        problem = reading.problem
        assert problem.side is not None
        say(
            f"ginv: {sum(piece.size for piece in problem.pieces)} entries of H, "
            f"{len(problem.side.owners)} other variables, {len(problem.side.lower)} rows and bounds"
        )
        settings = Settings(deadline, EXACT_GAP, hands_over=True, report=say, starts=self._starts)
        try:
            deadline.enforce()
            x = reading.checked_values(solution := solve(problem, settings))
        except TooManyRows as error:
            raise reading.explain(error) from None
        except UndecidedError:
            if problem.limits_noise and any(piece.nuclear for piece in problem.pieces):
                found = Clarabel().run(model, {}, deadline, tee)
                return replace(found, message="Solved by clarabel, whose word is not checked.")
            raise
        except tuple(VERDICTS) as error:
            say(str(error))
            return Found(
                next(verdict for kind, verdict in VERDICTS.items() if isinstance(error, kind)),
                str(error),
            )
        cost = 0.0
        for piece, H in zip(problem.pieces, problem.split(x).entries, strict=True):
            assert isinstance(piece.factors, Factorization)
            verified(
                piece.factors,
                H,
                piece.properties,
                status=solution.status,
                solver=self.name,
                max_noise=piece.max_noise,
            )
            cost += piece.penalty(H)
        duals, objective = reading.duals(solution), reading.sign * (reading.cost(x) + cost)
        message = f"Solved by {solver_name(solution.route)}."
        say(f"ginv: {solution.status}, by {solution.route}; objective {objective:.10g}")
        if solution.status is not Status.OPTIMAL:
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
