"""The way into the engine: a `Problem` in, and a certified `Solution` out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ginv.errors import InfeasibleError, TimeLimitError, UnboundedError, UndecidedError
from pyomo_ginv.factor.sparse import Components
from pyomo_ginv.native.backends.interior.bordered.terms import Terms
from pyomo_ginv.native.basic_inverses import ON_A_BASIS
from pyomo_ginv.native.certify import Judge
from pyomo_ginv.native.plan.attempt import through
from pyomo_ginv.native.plan.ladder import Ladder
from pyomo_ginv.native.plan.parts import by_parts
from pyomo_ginv.native.plan.settings import Settings
from pyomo_ginv.native.presolve.least_noise import at_least_noise
from pyomo_ginv.native.presolve.separate_blocks import separate_pieces
from pyomo_ginv.native.presolve.transposition import goes_transposed
from pyomo_ginv.native.problem import Problem
from pyomo_ginv.native.solution import Solution, Values, Verdict
from pyomo_ginv.native.weights import NONE_ADMISSIBLE_YET, InadmissibleError
from pyomo_ginv.runtime.deadline import LATE, nothing_in_time
from pyomo_ginv.status import Status


def solve(problem: Problem, settings: Settings) -> Solution:
    """The optimum, or else the best solution seen. Raises `SolverError` where there is none."""
    settings.starts.keep_those_of(problem)
    if isinstance(problem.pieces[0].factors, Components):
        return by_parts(problem, settings, solve)
    return through(at_least_noise(problem), problem, partial(_by_pieces, settings=settings))


def _by_pieces(problem: Problem, settings: Settings) -> Solution:
    return through(separate_pieces(problem), problem, partial(_certified, settings=settings))


def refuse_if_unsuitable(problem: Problem) -> None:
    """Raise the `UnsuitableSolverError` that `solve` would, without solving."""
    if problem.side is not None and separate_pieces(problem) is None:
        Terms(problem)


def least_broken(problem: Problem, settings: Settings) -> Values | None:
    """A point that breaks the side's limits as little as can be. Nothing is proved of it."""
    return Ladder(problem, settings, _certified).least_broken()


def _certified(problem: Problem, settings: Settings) -> Solution:
    ladder, late = Ladder(problem, settings, _certified), False
    try:
        for solution in ladder:
            _raise_if_there_is_none(problem, solution.verdict)
            # One that has not converged may be proved, but lack its zeros.
            if solution.is_optimal and solution.converged:
                return solution
            if late := solution.late:
                break
    except TimeLimitError:
        late = True
    if proved := [each for each in ladder.tried if each.is_optimal]:
        return proved[0] if len(proved) == 1 else min(proved, key=lambda it: np.count_nonzero(it.H))
    if valid := [each for each in ladder.tried if each.verdict.status is not Status.UNDECIDED]:
        return replace(_best(valid, ladder.judge), late=late)
    if problem.side is None and not problem.piece.prices.restricts:
        for solution in ladder.tried:
            if solution.point is not None:
                return solution  # the gate will say how it fails
    raise _failure(problem, settings, late=late)


def _raise_if_there_is_none(problem: Problem, verdict: Verdict) -> None:
    is_alone = problem.side is None
    if verdict.status is Status.INFEASIBLE:
        if not is_alone:
            raise InfeasibleError.of("ginv")
        raise InadmissibleError(verdict.line, is_row=goes_transposed(problem.piece))
    if verdict.status is Status.UNBOUNDED:
        message = "The subproblem is unbounded: the multipliers outweigh the 1-norm."
        raise UnboundedError(message) if is_alone else UnboundedError.of("ginv")


def _best(valid: Sequence[Solution], judge: Judge) -> Solution:
    """The best point, with the multipliers that proved the most."""
    if len(valid) == 1:
        return valid[0]
    best = min(valid, key=lambda each: judge.stated.value(each.point))  # type: ignore[arg-type]
    proof = max([best, *valid], key=lambda each: each.verdict.bound or -float("inf"))
    if proof is best:
        return best
    best = replace(best, multipliers=proof.multipliers, inner=proof.inner)
    return replace(best, verdict=judge.verdict(best))


def _failure(problem: Problem, settings: Settings, *, late: bool) -> Exception:
    if late and problem.side is None and not problem.piece.prices.restricts:
        return nothing_in_time(ON_A_BASIS)
    if late:
        return TimeLimitError(NONE_ADMISSIBLE_YET if problem.side is None else LATE)
    if problem.side is not None:
        way_out = "Try solver='highs' or 'clarabel', whose word is not checked."
        return UndecidedError.of("Solver 'ginv'", way_out)
    way_out = "The limits may be within rounding of infeasible; loosen them."
    if not settings.hands_over:
        way_out = "With solver='auto' and no route, HiGHS is asked too."
    return UndecidedError.of("The engine", way_out)
