"""The driver for a model: one or more blocks, with the user's side constraints beside them.

The interior point enforces each side constraint by an exact penalty. The retries vary the weight
of that penalty, the scale of the costs, and whether very large bounds are included.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from pyomo_ginv.native.backends.interior.bordered.terms import Terms
from pyomo_ginv.native.crossover import finish
from pyomo_ginv.native.independent import join_blocks, separate_blocks
from pyomo_ginv.native.plan.candidates import Candidates
from pyomo_ginv.native.plan.dense import solve_dense
from pyomo_ginv.native.plan.run import run_bordered_interior_point
from pyomo_ginv.native.plan.settings import Settings, log
from pyomo_ginv.native.plan.warm_starts import WarmStarts
from pyomo_ginv.native.presolve.cost_scaling import (
    HIGH_CEILING,
    CostScaling,
    model_cost_scales,
    scale_costs,
)
from pyomo_ginv.native.presolve.equilibration import equilibrate
from pyomo_ginv.native.presolve.feasibility import drop_objective
from pyomo_ginv.native.presolve.fixed_rows import remove_fixed_rows
from pyomo_ginv.native.presolve.large_bounds import drop_large_bounds
from pyomo_ginv.native.presolve.reduction import Presolve
from pyomo_ginv.native.problem import Problem
from pyomo_ginv.native.solution import Solution, Values

# The weights of the exact penalty, in turn. It must exceed every multiplier, but it costs digits.
CONSTRAINT_PENALTIES = (1e4, 1e8)


def solve_model(problem: Problem, settings: Settings) -> Solution:
    """Solve a problem with side constraints. Each retry happens only while nothing is proved."""
    if (blocks := separate_blocks(problem)) is not None:
        log.debug("no side constraint joins the %d blocks, so each is solved alone", len(blocks))
        return join_blocks([solve_dense(Problem([block]), settings) for block in blocks])

    with Candidates(problem, settings) as candidates:
        if problem.limits_noise:
            candidates.try_without_noise_limit(solve_model)
        else:
            scaling = Presolve(problem, equilibrate)
            without_large = Presolve(scaling.problem, drop_large_bounds).problem
            variants = [without_large] * (without_large is not scaling.problem) + [scaling.problem]
            for variant in variants:
                for cost_scale in model_cost_scales(scaling.problem):
                    if candidates.is_open:
                        _try_penalties(variant, cost_scale, settings, scaling, candidates)
        if candidates.is_open:
            candidates.try_general_solver()
    return candidates.best()


def _try_penalties(
    problem: Problem,
    cost_scale: float,
    settings: Settings,
    scaling: Presolve,
    candidates: Candidates,
) -> None:
    """Raise the penalty for as long as the optimum breaks a side constraint."""
    least_violating = None
    for penalty in CONSTRAINT_PENALTIES:
        found = _solve_until_converged(problem, settings, cost_scale, penalty)
        if found.timed_out or (found.converged and found.seems_feasible):
            candidates.add(scaling.postsolve(replace(found, ray=None)))
        if candidates.is_open and found.ray is not None:
            # This gives a Farkas certificate, or else a feasible point for the ray to start from.
            least_violating = least_violating or _minimize_violation(problem, settings)
            candidates.add(scaling.postsolve(replace(least_violating, ray=found.ray)))
        if not candidates.is_open or found.farkas is None:
            return


def _solve_until_converged(
    problem: Problem, settings: Settings, cost_scale: float, penalty: float
) -> Solution:
    """Start warm, then cold, and then take damped steps, until the interior point converges."""
    attempt = partial(solve_once, problem, settings, cost_scale, penalty)
    found = attempt(damped=False)
    if not (found.converged or found.timed_out) and settings.starts.were_used:
        log.debug("retry: a cold start")
        settings.starts.forget()
        found = attempt(damped=False)
    if not (found.converged or found.timed_out):
        log.debug("retry: damped steps")
        found = attempt(damped=True)
    return found


def solve_once(
    problem: Problem, settings: Settings, cost_scale: float, penalty: float, *, damped: bool
) -> Solution:
    """Presolve an equilibrated model, run the interior point on it, and postsolve the result."""
    scaling = CostScaling(cost_scale, HIGH_CEILING)
    presolve = Presolve(problem, remove_fixed_rows, partial(scale_costs, scaling=scaling))
    found = run_bordered_interior_point(presolve.problem, settings, penalty, damped=damped)
    return finish.remove_roundoff(problem, presolve.postsolve(found))


def _minimize_violation(problem: Problem, settings: Settings) -> Solution:
    presolve, cold = Presolve(problem, drop_objective), replace(settings, starts=WarmStarts())
    return presolve.postsolve(_solve_until_converged(presolve.problem, cold, 1.0, 1.0))


def least_violating_point(problem: Problem, settings: Settings) -> Values | None:
    """Return a point that breaks the side constraints as little as it can. Nothing is proved."""
    scaling = Presolve(problem, equilibrate)
    return scaling.postsolve(_minimize_violation(scaling.problem, settings)).point


def refuse_if_unsuitable(problem: Problem) -> None:
    """Raise the `UnsuitableSolverError` that solving the model would raise, without solving it."""
    if separate_blocks(problem) is None:
        Terms(problem)
