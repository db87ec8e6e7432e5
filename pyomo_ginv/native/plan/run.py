"""Run each back end, and have its answer finished. Simplex is in `by_simplex.py`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ginv.linalg.affine import AffineSet
from pyomo_ginv.linalg.symmetric import SymmetricSet
from pyomo_ginv.native.backends.interior.block_map import BlockMap
from pyomo_ginv.native.backends.interior.bordered.system import BorderedSystem
from pyomo_ginv.native.backends.interior.central_path import CentralPath
from pyomo_ginv.native.backends.interior.row_weights import optimize_row_weights
from pyomo_ginv.native.backends.interior.single_block import SingleBlockSystem
from pyomo_ginv.native.backends.interior.system import PiecewiseLinearSystem
from pyomo_ginv.native.backends.splitting.loop import checkpoints
from pyomo_ginv.native.backends.splitting.noise_limited import NoiseLimitedOneNorm
from pyomo_ginv.native.backends.splitting.one_norm import OneNorm
from pyomo_ginv.native.certify import exact_gap
from pyomo_ginv.native.crossover import finish
from pyomo_ginv.native.plan.choice import splitting_step_limit
from pyomo_ginv.native.plan.settings import Settings, log
from pyomo_ginv.native.plan.time_estimates import may_tie
from pyomo_ginv.native.problem import Block, Problem
from pyomo_ginv.native.solution import CLOSED_FORM, INTERIOR, Solution, Values
from pyomo_ginv.native.weights import WeightsAndBounds
from pyomo_ginv.runtime.memory import require_newton_size
from pyomo_ginv.runtime.threads import blas_threads_for, single_blas_thread
from pyomo_ginv.tolerances import EPS, MODEL_GAP

# Below this order of a Newton matrix, a second BLAS thread costs more than it gains.
THREADED_ORDER = 4000
# The rest of a nuclear norm's gap is left for making the zeros and the rank exact.
NUCLEAR_GAP_SHARE = 0.8


def closed_form(block: Block) -> Solution:
    H = block.space.origin
    found = Solution(CLOSED_FORM, Values([H]), converged=True)
    found = finish.add_farkas_candidate(block, found, block.zeroing_budget())
    return replace(found, multipliers=Values([block.weights.subgradient(H)]))


def plain(settings: Settings, problem: Problem, *, cautious: bool) -> Solution:
    block = problem.block
    require_newton_size(BlockMap.of(block).entries)
    gap = exact_gap(block.svd, settings.gap)
    system = SingleBlockSystem(problem, gap, settings.deadline, cautious=cautious)
    return finish.add_farkas_candidate(block, _on_the_path(settings, system), system.budget)


def bordered(
    settings: Settings, constraint_penalty: float, problem: Problem, *, cautious: bool
) -> Solution:
    log.debug("back end: %s, as it alone takes a side", INTERIOR)
    with single_blas_thread():
        system = BorderedSystem(problem, constraint_penalty, cautious=cautious)
    return _on_the_path(settings, system)


def _on_the_path(settings: Settings, system: PiecewiseLinearSystem) -> Solution:
    with single_blas_thread(wanted=system.order < THREADED_ORDER):
        start = settings.starts.start_for(system)
        path = CentralPath(system, start, settings.deadline, settings.report)
        found = finish.finish_interior_point(system, path)
        if found.converged and found.seems_feasible:
            settings.starts.remember(system, path.best)
    log.debug("finish: from a central path that reached an error of %.0e", path.least_error)
    return found


def row_weights(settings: Settings, block: Block) -> Solution:
    with blas_threads_for(block.svd.V.shape):
        best = optimize_row_weights(block.svd, settings.deadline, settings.report)
        return finish.finish_row_weights(block, best, settings.deadline)


def splitting_budget(settings: Settings, block: Block) -> float:
    """What zeroing may cost."""
    return block.zeroing_budget(settings.gap / 100)


def one_norm(settings: Settings, slack: float, problem: Problem) -> Solution:
    block, looser = problem.block, replace(settings, gap=settings.gap * slack)
    budget, is_tied = splitting_budget(settings, block), may_tie(block.factors.A)
    build = partial(OneNorm, most_steps=(most := splitting_step_limit(block, settings)))
    found = _by_splitting(looser, block, build, budget, is_tied=is_tied)
    return replace(found, hit_step_limit=most < np.inf and not found.converged)


def in_a_ball(settings: Settings, problem: Problem, *, is_known_active: bool) -> Solution:
    """Where the ball bears a load, the optimum is unique."""
    block = problem.block
    assert block.ball is not None
    build = partial(
        NoiseLimitedOneNorm, ball=block.ball, start=block.start, is_known_active=is_known_active
    )
    budget = max(block.zeroing_budget(), 10 * EPS * float(np.linalg.norm(block.space.origin)))
    is_tied = is_known_active and may_tie(block.factors.A)
    return _by_splitting(settings, block, build, budget, is_tied=is_tied)


def _by_splitting(
    settings: Settings,
    block: Block,
    build: Callable[[AffineSet, WeightsAndBounds], OneNorm],
    budget: float,
    *,
    is_tied: bool,
) -> Solution:
    gap, deadline = settings.gap, settings.deadline
    # Some float32 BLAS kernels raise the "invalid" flag on sound data; the proof is in float64.
    with blas_threads_for(block.shape), np.errstate(invalid="ignore"):
        space = SymmetricSet.of(block.space) if block.keeps_symmetry else block.space
        splitting = build(space, block.weights)
        goal = gap / 2 if is_tied else gap  # the rest is for breaking ties
        stops = checkpoints(splitting, goal, deadline, settings.report)
        found = finish.finish_splitting(splitting, stops, gap, budget, deadline, may_tie=is_tied)
    log.debug("finish: from %d steps of splitting", splitting.count)
    return finish.add_farkas_candidate(block, found, budget)


def nuclear_splitting(settings: Settings, block: Block) -> Solution:
    deadline, splitting = settings.deadline, settings.starts.nuclear_splitting(block)
    with blas_threads_for(block.shape):
        stops = checkpoints(splitting, NUCLEAR_GAP_SHARE * MODEL_GAP, deadline, settings.report)
        return finish.finish_nuclear_norm(block, splitting, stops, MODEL_GAP, deadline)
