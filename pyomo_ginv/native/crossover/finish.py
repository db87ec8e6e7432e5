"""What each back end leaves, made into a `Solution` with exact zeros, on its equations."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_ginv.errors import TimeLimitError
from pyomo_ginv.linalg.affine import leading_directions, restricted_set
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.measures import probed_residual, without_rounding_noise
from pyomo_ginv.linalg.zeros import drop_smallest, zeroing_budget
from pyomo_ginv.native.backends.interior.central_path import CentralPath
from pyomo_ginv.native.backends.interior.row_weights import Weighted
from pyomo_ginv.native.backends.interior.system import TermSystem
from pyomo_ginv.native.backends.splitting.loop import Pause
from pyomo_ginv.native.backends.splitting.nuclear import TwoNorms
from pyomo_ginv.native.backends.splitting.one_norm import OneNorm
from pyomo_ginv.native.crossover.noise_limit import centre_if_as_good
from pyomo_ginv.native.crossover.optimal_face import End, ends
from pyomo_ginv.native.crossover.perturbation import vertex_by_interior, vertex_by_splitting
from pyomo_ginv.native.crossover.polish import polish, polish_within
from pyomo_ginv.native.crossover.row_support import with_few_rows
from pyomo_ginv.native.crossover.splitting_polish import polished_for
from pyomo_ginv.native.crossover.vertex import merge_twin_rows
from pyomo_ginv.native.duality.standard_form import Statement
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.solution import ROW_WEIGHTS, SPLITTING, Solution, Values
from pyomo_ginv.native.weights import Prices
from pyomo_ginv.runtime.deadline import GRACE, Deadline
from pyomo_ginv.runtime.threads import blas_threads_for
from pyomo_ginv.tolerances import EXACT_RESIDUAL, ROUNDING

# Certifying and checking H come after finishing, and take about this many splitting steps' time.
CHECKING_STEPS = 50
# How slowly polishing may gain on its zeros, above and below COARSE_GAP: more keeps more of them.
COARSE_GAP, COARSE_PATIENCE, FINE_PATIENCE = 3e-4, 6, 13
# Where the zeros are a larger share of H than this, they are worth up to MOST_WORTH times as much.
FEW_ZEROS, MOST_WORTH = 0.13, 3
# Polishing takes up to this many steps' time for each unit of patience, and gains nothing from
# less than LEAST_PATIENCE.
STEPS_PER_PATIENCE, LEAST_PATIENCE = 25, 6
# A vertex has as many zeros as its set has dimensions. Past the deadline, only this share of them
# is aimed for, in rounds of this many steps: the last zeros are the slow ones to reach.
LATE_SHARE_OF_ZEROS, LATE_PATIENCE = 0.7, 15
# Beyond this m n r, polishing takes minutes, so H is held to the large problems' `gap` / 100.
POLISHED_WORK = 1e8
# A broken limit pulls at about a million times the mean cost. A multiplier above this share of its
# pull has a part in the conflict.
CONFLICT_SHARE = 1e-5


def from_path(system: TermSystem, path: CentralPath) -> Solution:
    """It follows the path only as far as it must."""
    for end in ends(system, path):
        solution = _at(system, path, end, end.u)
        # Beside a dear term of the side no face may show, and the 1-norm is then settled as a tie.
        if solution.converged and (end.face or (system.problem.side and solution.seems_feasible)):
            try:
                vertex = vertex_by_interior(system, end, path.deadline, path.report)
            except TimeLimitError:
                return replace(solution, late=True)
            corner = solution if vertex is end.u else _at(system, path, end, vertex)
            return corner if corner.converged else solution
    return solution


def _at(system: TermSystem, path: CentralPath, end: End, u: Array) -> Solution:
    raw, problem = system.solution(u, end.point, end.error, path.last), system.problem
    assert raw.point is not None
    # A user's rows may magnify what is dropped.
    residual = EXACT_RESIDUAL / (10 if problem.side is None else 100)
    point = raw.point.with_matrices(
        lambda at, H: drop_smallest(H, zeroing_budget(problem.pieces[at].svd, residual))
    )
    point = replace(point, others=point.others * (np.abs(point.others) >= ROUNDING))
    converged = system.has_converged(point, end.error) and not path.is_late
    return replace(raw, point=point, converged=converged, late=path.is_late)


def from_row_weights(piece: Piece, best: Weighted, deadline: Deadline) -> Solution:
    factors, late = piece.svd, deadline.passed
    V, target, point = factors.V, 1 / factors.s, best
    with suppress(np.linalg.LinAlgError):
        point = best if late else with_few_rows(V, target, best)
    X = point.weights[:, None] * point.G
    for _ in range(2):  # the weighted solve loses digits; this refinement keeps the zero rows
        miss = (np.diag(target) - V.T @ X) / target[:, None]
        X += point.weights[:, None] * (point.G @ miss)
    H, dual = X @ factors.U.T, best.G / best.lengths.max() @ factors.U.T
    return Solution(ROW_WEIGHTS, Values([H]), Values([dual]), converged=not late, late=late)


def from_one_norm(
    splitting: OneNorm,
    pauses: Iterator[Pause],
    gap: float,
    budget: float,
    deadline: Deadline,
    *,
    may_tie: bool,
) -> Solution:
    """`budget` is what zeroing may cost. If that spoils the gap, the steps go on."""
    for pause in pauses:
        if splitting.conflict is not None:
            return Solution(SPLITTING, conflict=Values([splitting.conflict]))
        if splitting.is_needless:
            return Solution(SPLITTING)
        limit = deadline.shifted(GRACE - CHECKING_STEPS * pause.pace)
        usual = COARSE_PATIENCE if gap > COARSE_GAP else FINE_PATIENCE
        usual *= np.clip(np.mean(splitting.sparse == 0) / FEW_ZEROS, 1, MOST_WORTH)
        patience = np.clip(limit.remaining / pause.pace / STEPS_PER_PATIENCE, LEAST_PATIENCE, usual)
        H = _polished(splitting, int(patience), budget, limit)
        converged = splitting.solution(H, gap).converged and splitting.prices.admits(H, budget)
        if converged and may_tie:
            H = vertex_by_splitting(splitting, H, gap, budget, deadline)
        H = centre_if_as_good(splitting.ball, splitting.prices, H, budget)
        late = (pause.is_late and not converged) or limit.passed  # then the zeros are unfinished
        if converged:
            break
    return replace(splitting.solution(H, gap), converged=converged and not late, late=late)


def _polished(splitting: OneNorm, patience: int, budget: float, deadline: Deadline) -> Array:
    space, prices = splitting.exact_space, splitting.prices
    H, zeros = splitting.best, splitting.zeros()
    if prices.restricts:
        H = prices.clipped(splitting.sparse.astype(float))
    else:
        merged = merge_twin_rows(space, H)
        is_as_good = merged is not H and prices.value(merged) <= prices.value(H) * (1 + ROUNDING)
        if is_as_good and (splitting.ball is None or splitting.ball.holds(merged)):
            H, zeros = merged, zeros | ((merged == 0) & (H != 0))
    return polished_for(splitting, H, zeros, budget, patience, deadline)


def from_two_norms(
    piece: Piece, splitting: TwoNorms, pauses: Iterator[Pause], gap: float, deadline: Deadline
) -> Solution:
    """Combine the zeros of one copy with the rank of the other."""
    factors = piece.svd
    for pause in pauses:
        space, (sparse, low_rank) = piece.space, splitting.copies
        if space.dimension == space.left.dimension * sparse.shape[1]:  # no cuts to respect
            kept, _ = leading_directions(factors, low_rank, max(0, splitting.rank - factors.rank))
            space = restricted_set(factors, kept)
        H = polish(space, sparse, sparse == 0, zeroing_budget(factors), deadline=deadline)
        if (solution := splitting.solution(H, gap)).converged:
            break
        solution = replace(solution, late=pause.is_late)
    return solution


def from_columns(piece: Piece, solution: Solution, deadline: Deadline) -> Solution:
    """Simplex meets each row to its tolerance, which may add up to too much."""
    factors, X = piece.svd, solution.H
    if solution.is_approximate or probed_residual(factors, X) <= EXACT_RESIDUAL / 2:
        return solution
    if X.size * factors.rank > POLISHED_WORK:
        return replace(solution, is_approximate=True)
    budget, limit = zeroing_budget(factors), deadline.shifted(GRACE)
    return solution.with_H(polish_within(piece.prices, piece.space, X, X == 0, budget, limit))


def from_a_general_solver(
    problem: Problem, statement: Statement, x: Array, deadline: Deadline
) -> Array:
    """The unknowns, from the statement's variables."""
    equations = statement.equations
    w = statement.within_bounds(x[: equations.unknowns])
    for at, piece in enumerate(problem.pieces):
        sides = statement.each(statement.lower), statement.each(statement.upper)
        H, lower, upper = (equations.matrix(each, at) for each in (w, *sides))
        limits, budget = Prices(lower=lower, upper=upper), zeroing_budget(piece.svd)
        X = polish_within(limits, piece.space, H, H == 0, budget, deadline)
        H[:] = without_rounding_noise(piece.svd, X)
    return statement.within_bounds(w)


def with_conflict(piece: Piece, solution: Solution, budget: float) -> Solution:
    """If H breaks its limits by more than `budget`, the largest multipliers show which conflict."""
    if not solution.seems_feasible or solution.late or piece.prices.admits(solution.H, budget):
        return solution
    miss, dual = solution.H - piece.prices.clipped(solution.H), solution.dual
    if dual is not None:
        miss = dual * (np.abs(dual) > CONFLICT_SHARE * np.abs(dual[miss != 0]).max())
    return replace(solution, conflict=Values([miss]))


def with_quick_zeros(piece: Piece, solution: Solution, deadline: Deadline) -> Solution:
    """Give a dense iterate that the time limit has left the zeros that it is heading for."""
    X, space, limit = solution.H, piece.space, deadline.shifted(GRACE)
    has_enough = X.size - np.count_nonzero(X) >= space.dimension / 2
    if piece.prices.restricts or piece.ball or has_enough or limit.passed:
        return solution
    zeros = np.abs(X) <= np.quantile(np.abs(X), LATE_SHARE_OF_ZEROS * space.dimension / X.size)
    with blas_threads_for(X.shape):
        X = polish(space, X, zeros, piece.zeroing_budget(), LATE_PATIENCE, limit)
    return solution.with_H(X)


def without_noise(problem: Problem, solution: Solution) -> Solution:
    def cleaned(at: int, X: Array) -> Array:
        return without_rounding_noise(problem.pieces[at].svd, X)

    return replace(solution, point=solution.point and solution.point.with_matrices(cleaned))
