"""Run each back end, and have its answer finished. Simplex is in `by_simplex.py`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ginv.linalg.affine import AffineSet
from pyomo_ginv.linalg.symmetric import SymmetricSet
from pyomo_ginv.native.backends.interior.block_map import PieceMap
from pyomo_ginv.native.backends.interior.bordered.system import BorderedSystem
from pyomo_ginv.native.backends.interior.central_path import CentralPath
from pyomo_ginv.native.backends.interior.row_weights import best_weights
from pyomo_ginv.native.backends.interior.single_block import PlainSystem
from pyomo_ginv.native.backends.interior.system import TermSystem
from pyomo_ginv.native.backends.splitting.loop import pauses
from pyomo_ginv.native.backends.splitting.noise_limited import OneNormInABall
from pyomo_ginv.native.backends.splitting.one_norm import OneNorm
from pyomo_ginv.native.certify import exact_gap
from pyomo_ginv.native.crossover import finish
from pyomo_ginv.native.plan.choice import most_steps
from pyomo_ginv.native.plan.settings import Settings, log
from pyomo_ginv.native.plan.time_estimates import may_tie
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.solution import CLOSED_FORM, INTERIOR, Solution, Values
from pyomo_ginv.native.weights import Prices
from pyomo_ginv.runtime.memory import require_newton_size
from pyomo_ginv.runtime.threads import blas_threads_for, single_blas_thread
from pyomo_ginv.tolerances import EPS, MODEL_GAP

# Below this order of a Newton matrix, a second BLAS thread costs more than it gains.
THREADED_ORDER = 4000
# The rest of a nuclear norm's gap is left for making the zeros and the rank exact.
NUCLEAR_GAP_SHARE = 0.8


def closed_form(piece: Piece) -> Solution:
    H = piece.space.origin
    found = Solution(CLOSED_FORM, Values([H]), converged=True)
    found = finish.with_conflict(piece, found, piece.zeroing_budget())
    return replace(found, multipliers=Values([piece.prices.slopes(H)]))


def plain(settings: Settings, problem: Problem, *, cautious: bool) -> Solution:
    piece = problem.piece
    require_newton_size(PieceMap.of(piece).entries)
    gap = exact_gap(piece.svd, settings.gap)
    system = PlainSystem(problem, gap, settings.deadline, cautious=cautious)
    return finish.with_conflict(piece, _on_the_path(settings, system), system.budget)


def bordered(
    settings: Settings, limit_price: float, problem: Problem, *, cautious: bool
) -> Solution:
    log.debug("back end: %s, as it alone takes a side", INTERIOR)
    with single_blas_thread():
        system = BorderedSystem(problem, limit_price, cautious=cautious)
    return _on_the_path(settings, system)


def _on_the_path(settings: Settings, system: TermSystem) -> Solution:
    with single_blas_thread(wanted=system.order < THREADED_ORDER):
        start = settings.starts.of_a_path(system)
        path = CentralPath(system, start, settings.deadline, settings.report)
        found = finish.from_path(system, path)
        if found.converged and found.seems_feasible:
            settings.starts.remember(system, path.best)
    log.debug("finish: from a central path that reached an error of %.0e", path.least_error)
    return found


def row_weights(settings: Settings, piece: Piece) -> Solution:
    with blas_threads_for(piece.svd.V.shape):
        best = best_weights(piece.svd, settings.deadline, settings.report)
        return finish.from_row_weights(piece, best, settings.deadline)


def splitting_budget(settings: Settings, piece: Piece) -> float:
    """What zeroing may cost."""
    return piece.zeroing_budget(settings.gap / 100)


def one_norm(settings: Settings, slack: float, problem: Problem) -> Solution:
    piece, looser = problem.piece, replace(settings, gap=settings.gap * slack)
    budget, is_tied = splitting_budget(settings, piece), may_tie(piece.factors.A)
    build = partial(OneNorm, most_steps=(most := most_steps(piece, settings)))
    found = _by_splitting(looser, piece, build, budget, is_tied=is_tied)
    return replace(found, gave_way=most < np.inf and not found.converged)


def in_a_ball(settings: Settings, problem: Problem, *, insists: bool) -> Solution:
    """Where the ball bears a load, the optimum is unique."""
    piece = problem.piece
    assert piece.ball is not None
    build = partial(OneNormInABall, ball=piece.ball, start=piece.start, insists=insists)
    budget = max(piece.zeroing_budget(), 10 * EPS * float(np.linalg.norm(piece.space.origin)))
    is_tied = insists and may_tie(piece.factors.A)
    return _by_splitting(settings, piece, build, budget, is_tied=is_tied)


def _by_splitting(
    settings: Settings,
    piece: Piece,
    build: Callable[[AffineSet, Prices], OneNorm],
    budget: float,
    *,
    is_tied: bool,
) -> Solution:
    gap, deadline = settings.gap, settings.deadline
    # Some float32 BLAS kernels raise the "invalid" flag on sound data; the proof is in float64.
    with blas_threads_for(piece.shape), np.errstate(invalid="ignore"):
        space = SymmetricSet.within(piece.space) if piece.keeps_symmetry else piece.space
        splitting = build(space, piece.prices)
        goal = gap / 2 if is_tied else gap  # the rest is for breaking ties
        stops = pauses(splitting, goal, deadline, settings.report)
        found = finish.from_one_norm(splitting, stops, gap, budget, deadline, may_tie=is_tied)
    log.debug("finish: from %d steps of splitting", splitting.count)
    return finish.with_conflict(piece, found, budget)


def two_norms(settings: Settings, piece: Piece) -> Solution:
    deadline, splitting = settings.deadline, settings.starts.two_norms(piece)
    with blas_threads_for(piece.shape):
        stops = pauses(splitting, NUCLEAR_GAP_SHARE * MODEL_GAP, deadline, settings.report)
        return finish.from_two_norms(piece, splitting, stops, MODEL_GAP, deadline)
