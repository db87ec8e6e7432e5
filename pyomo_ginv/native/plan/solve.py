"""The way into the engine: a `Problem` in, and a certified `Solution` out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ginv.errors import InfeasibleError, TimeLimitError, UnboundedError, UndecidedError
from pyomo_ginv.factor.sparse import Components
from pyomo_ginv.native.backends.interior.bordered.terms import Terms
from pyomo_ginv.native.basic_inverses import BASIC_INVERSE_TASK
from pyomo_ginv.native.certify import Certifier
from pyomo_ginv.native.plan.attempt import through
from pyomo_ginv.native.plan.ladder import Ladder
from pyomo_ginv.native.plan.parts import by_parts
from pyomo_ginv.native.plan.settings import Settings
from pyomo_ginv.native.presolve.least_noise import fix_at_pseudoinverse
from pyomo_ginv.native.presolve.separate_blocks import separate_blocks
from pyomo_ginv.native.presolve.transposition import is_solved_transposed
from pyomo_ginv.native.problem import Problem
from pyomo_ginv.native.solution import Solution, Values, Verdict
from pyomo_ginv.native.weights import NONE_FEASIBLE_YET, InfeasibleBoundsError
from pyomo_ginv.runtime.deadline import TIME_LIMIT_MESSAGE, time_limit_error
from pyomo_ginv.status import Status


def solve(problem: Problem, settings: Settings) -> Solution:
    """The optimum, or else the best solution seen. Raises `SolverError` where there is none."""
    settings.starts.discard_others(problem)
    if isinstance(problem.blocks[0].factors, Components):
        return by_parts(problem, settings, solve)
    return through(fix_at_pseudoinverse(problem), problem, partial(_by_pieces, settings=settings))


def _by_pieces(problem: Problem, settings: Settings) -> Solution:
    return through(separate_blocks(problem), problem, partial(_certified, settings=settings))


def refuse_if_unsuitable(problem: Problem) -> None:
    """Raise the `UnsuitableSolverError` that `solve` would, without solving."""
    if problem.side_constraints is not None and separate_blocks(problem) is None:
        Terms(problem)


def least_broken(problem: Problem, settings: Settings) -> Values | None:
    """A point that breaks the side's limits as little as can be. Nothing is proved of it."""
    return Ladder(problem, settings, _certified).least_broken()


def _certified(problem: Problem, settings: Settings) -> Solution:
    ladder, timed_out = Ladder(problem, settings, _certified), False
    try:
        for solution in ladder:
            _raise_if_there_is_none(problem, solution.verdict)
            # One that has not converged may be proved, but lack its zeros.
            if solution.is_optimal and solution.converged:
                return solution
            if timed_out := solution.timed_out:
                break
    except TimeLimitError:
        timed_out = True
    if proved := [each for each in ladder.tried if each.is_optimal]:
        return proved[0] if len(proved) == 1 else min(proved, key=lambda it: np.count_nonzero(it.H))
    if valid := [each for each in ladder.tried if each.verdict.status is not Status.UNDECIDED]:
        return replace(_best(valid, ladder.certifier), timed_out=timed_out)
    if problem.side_constraints is None and not problem.block.weights.is_constrained:
        for solution in ladder.tried:
            if solution.point is not None:
                return solution  # the gate will say how it fails
    raise _failure(problem, settings, timed_out=timed_out)


def _raise_if_there_is_none(problem: Problem, verdict: Verdict) -> None:
    is_alone = problem.side_constraints is None
    if verdict.status is Status.INFEASIBLE:
        if not is_alone:
            raise InfeasibleError.of("ginv")
        raise InfeasibleBoundsError(verdict.index, is_row=is_solved_transposed(problem.block))
    if verdict.status is Status.UNBOUNDED:
        message = "The subproblem is unbounded: the multipliers outweigh the 1-norm."
        raise UnboundedError(message) if is_alone else UnboundedError.of("ginv")


def _best(valid: Sequence[Solution], certifier: Certifier) -> Solution:
    """The best point, with the multipliers that proved the most."""
    if len(valid) == 1:
        return valid[0]
    best = min(valid, key=lambda each: certifier.form_map.value(each.point))  # type: ignore[arg-type]
    proof = max([best, *valid], key=lambda each: each.verdict.bound or -float("inf"))
    if proof is best:
        return best
    best = replace(
        best, multipliers=proof.multipliers, interior_multipliers=proof.interior_multipliers
    )
    return replace(best, verdict=certifier.verdict(best))


def _failure(problem: Problem, settings: Settings, *, timed_out: bool) -> Exception:
    if timed_out and problem.side_constraints is None and not problem.block.weights.is_constrained:
        return time_limit_error(BASIC_INVERSE_TASK)
    if timed_out:
        return TimeLimitError(
            NONE_FEASIBLE_YET if problem.side_constraints is None else TIME_LIMIT_MESSAGE
        )
    if problem.side_constraints is not None:
        way_out = "Try solver='highs' or 'clarabel', whose word is not checked."
        return UndecidedError.of("Solver 'ginv'", way_out)
    way_out = "The limits may be within rounding of infeasible; loosen them."
    if not settings.allows_general_solver:
        way_out = "With solver='auto' and no route, HiGHS is asked too."
    return UndecidedError.of("The engine", way_out)
