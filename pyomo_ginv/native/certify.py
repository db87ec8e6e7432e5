"""The only place that says optimal, infeasible or unbounded.

It takes a problem as it was asked, and a solution that it does not trust. So a fault in a back
end, or in a reduction on the way to it, can cost a verdict but cannot produce a false one.

- Optimal needs a feasible point, and a bound by weak duality (`duality/`) that is near its value.
- Infeasible needs a Farkas vector: balanced multipliers that no x within the limits agrees with.
- Unbounded needs a feasible point, and a ray that breaks no limit and along which no square grows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_ginv.factor.sparse import SparseFactorization
from pyomo_ginv.linalg.affine import TRANSPOSES
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import largest_safe_norm, probed_residual, row_norms
from pyomo_ginv.native.duality.bounds import least_gap, nuclear_bound, row_norm_bound
from pyomo_ginv.native.duality.conversion import Stated
from pyomo_ginv.native.duality.equations import Equations
from pyomo_ginv.native.duality.standard_form import Statement
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.solution import Solution, Values, Verdict
from pyomo_ginv.results.verify import passes
from pyomo_ginv.runtime.deadline import GRACE, NEVER, Deadline
from pyomo_ginv.runtime.threads import blas_threads_for
from pyomo_ginv.status import Status
from pyomo_ginv.tolerances import (
    CANCELLATION_TOLERANCE,
    EPS,
    EXACT_GAP,
    EXACT_RESIDUAL,
    FEASIBILITY_TOLERANCE,
    MODEL_GAP,
    ROUNDING,
)

# Where the objective's terms cancel, the gap refers to this share of their size.
LEAST_NET_SHARE = 1e-3
# A set's `noise` has a margin of thirty, of which this leaves three.
USUAL_NOISE = 0.1


def exact_gap(factors: Factorization | SparseFactorization, gap: float) -> float:
    """No optimum is known more exactly than the factors of A are."""
    return min(gap, max(EXACT_GAP, factors.noise))


class Judge:
    """Of one problem, as it was asked. `gap` is what an approximate solution must be within."""

    def __init__(self, problem: Problem, gap: float, deadline: Deadline = NEVER) -> None:
        self._problem, self._gap, self._deadline = problem, gap, deadline.shifted(GRACE)
        self._known_bound = -math.inf

    @cached_property
    def stated(self) -> Stated:
        return Stated(self._problem)

    def verdict(self, solution: Solution, sparse_bound: float | None = None) -> Verdict:
        piece = self._problem.pieces[0]
        residual = max(EXACT_RESIDUAL, self._gap / 100 * solution.is_approximate)
        if piece.is_sparse:
            return self._of_a_sparse_inverse(solution, residual, sparse_bound)
        with blas_threads_for(piece.shape):
            if piece.objective == "l21":  # there are no limits, so the gate will check all
                return _of_row_norms(piece, solution, self._gap)
            statement, point, ray = self.stated.statement, solution.point, solution.ray
            if point is None or not _is_feasible(statement, self.stated.unknowns(point), residual):
                return self._of_a_conflict(solution.conflict)
            if ray is not None and _is_a_ray(statement, self.stated.unknowns(ray)):
                return Verdict(Status.UNBOUNDED)
            if not self._passes_the_gate(point, residual):
                return Verdict()
            if piece.nuclear and piece.space.dimension and solution.H.any():
                return _of_a_nuclear_norm(piece, solution)
            return self._of_a_point(solution, residual)

    def inherited(self, solution: Solution) -> Verdict:
        """For one that was judged without the limits on noise.

        Its bound holds with them too, so it also serves the solutions that are judged later.
        """
        pieces, point = self._problem.pieces, solution.point
        if solution.verdict.bound is not None:
            self._known_bound = solution.verdict.bound
        if point is None or not all(
            piece.ball is None or piece.ball.holds(piece.to_scaled(H))
            for piece, H in zip(pieces, point.entries, strict=True)
        ):
            return Verdict()
        return solution.verdict

    def proof_of(self, solution: Solution) -> tuple[Array, Array]:
        """An optimum as the statement's variables, and the multipliers that prove the most of it.

        The back end's own may be for capped costs, or off balance.
        """
        stated, statement = self.stated, self.stated.statement
        assert solution.point is not None and solution.multipliers is not None
        x = statement.clipped(statement.equations.extended(stated.unknowns(solution.point)))
        allowed, proofs = _allowed_gap(statement, x, self._allowed(solution)), []
        for guess in filter(None, (solution.multipliers, solution.inner)):
            proofs.append(least_gap(statement, x, stated.flat(guess), allowed / 2, self._deadline))
            if proofs[-1].gap <= allowed:
                break
        return x, min(proofs, key=lambda proof: proof.gap).multipliers

    def _of_a_sparse_inverse(
        self, solution: Solution, residual: float, bound: float | None
    ) -> Verdict:
        """The bound is that of a `SparseProof`."""
        piece = self._problem.piece
        if solution.point is None or not passes(
            piece.sparse, solution.H, piece.properties, residual
        ):
            return Verdict()
        value = piece.prices.value(solution.H)
        return against_bound(value, bound, self._allowed(solution))

    def _passes_the_gate(self, point: Values, residual: float) -> bool:
        for piece, H in zip(self._problem.pieces, point.entries, strict=True):
            factors, X = piece.svd, piece.to_scaled(H)
            # A huge H is on its equations only to its own rounding, which the gate may refuse.
            is_huge = np.linalg.norm(X) > largest_safe_norm(factors)
            if not is_huge and probed_residual(factors, X) <= residual / 10:
                continue
            if not passes(factors, factors.from_scaled(X), piece.properties, residual):
                return False
        return True

    def _of_a_conflict(self, conflict: Values | None) -> Verdict:
        if conflict is None:
            return Verdict()
        statement = self.stated.statement
        if (
            blame := infeasibility_shares(statement, self.stated.conflict(conflict), self._deadline)
        ) is None:
            return Verdict()
        by_rows = self._problem.pieces[0].properties in TRANSPOSES
        shares = statement.equations.matrix(blame, 0).sum(axis=int(by_rows))
        return Verdict(Status.INFEASIBLE, line=int(shares.argmax()))

    def _allowed(self, solution: Solution) -> float:
        piece = self._problem.pieces[0]
        if self._problem.side is not None or piece.is_penalized:
            return max(MODEL_GAP, self.stated.statement.equations.noise)
        is_approximate = solution.is_approximate or self._problem.limits_noise
        is_exact = piece.prices.is_plain and piece.units.size == 1 and not is_approximate
        return max(exact_gap(piece.working_factors, self._gap) if is_exact else self._gap, ROUNDING)

    def _of_a_point(self, solution: Solution, residual: float) -> Verdict:
        stated, statement = self.stated, self.stated.statement
        assert solution.point is not None
        if solution.multipliers is None and not statement.is_a_norm:
            return Verdict(Status.FEASIBLE)
        x = statement.clipped(statement.equations.extended(stated.unknowns(solution.point)))
        value, allowed = statement.value(x), _allowed_gap(statement, x, self._allowed(solution))
        guesses = [stated.flat(z) for z in (solution.inner, solution.multipliers) if z]
        proved = value - self._known_bound * stated.gain
        for guess in guesses or [np.zeros(len(x))]:
            proof = least_gap(statement, x, guess, allowed / 2, self._deadline)
            doubt = _uncertainty(statement.equations, proof.multipliers, allowed / 10)
            proved = min(proved, proof.gap + doubt)
            if proved <= allowed:
                break
        if statement.is_a_norm and proved >= value * (1 - ROUNDING):
            proved = value  # no norm is below zero
        # A value below the bound shows that the point gains from missing its equations.
        gain = _allowed_gap(statement, x, max(10 * residual, statement.equations.noise))
        if not -gain <= proved < np.inf:
            return Verdict(Status.FEASIBLE)
        status = Status.OPTIMAL if proved <= allowed else Status.FEASIBLE
        return Verdict(status, (value - proved) / stated.gain)


def together(verdicts: Sequence[Verdict]) -> Verdict:
    """For the solutions of problems that have no variable in common."""
    statuses = {verdict.status for verdict in verdicts}
    weakest_first = Status.UNDECIDED, Status.FEASIBLE, Status.OPTIMAL
    status = next((status for status in weakest_first if status in statuses), Status.OPTIMAL)
    return Verdict(status, math.fsum(verdict.bound or 0 for verdict in verdicts))


def against_bound(value: float, bound: float | None, gap: float) -> Verdict:
    """For the norm of a checked inverse, and a bound proved here for a set that holds it."""
    is_near = bound is not None and value * (1 - gap) <= bound
    return Verdict(Status.OPTIMAL if is_near else Status.FEASIBLE, bound)


def _of_row_norms(piece: Piece, solution: Solution, gap: float) -> Verdict:
    factors, H = piece.factors, solution.H
    assert isinstance(factors, Factorization)
    lengths = row_norms(H)[:, None]
    # On a row that cannot move, the objective's own slope proves the most.
    slopes = H / np.where(lengths > 0, lengths, 1)
    dual = slopes if solution.dual is None else solution.dual
    guess = np.where(factors.fixed_rows[:, None], slopes, dual) / factors.units
    value = float(lengths.sum())
    enough = value * factors.scale * (1 - gap / 10)
    bound = row_norm_bound(factors, factors.to_scaled(H), guess, enough) if factors.rank else 0.0
    return against_bound(value, bound / factors.scale, gap)


def _of_a_nuclear_norm(piece: Piece, solution: Solution) -> Verdict:
    H, costs, found = solution.H, piece.prices.costs, solution.multipliers
    if found is None or piece.units.size > 1 or costs.size > 1:
        return Verdict(Status.FEASIBLE)  # the bound is for equal costs, in equal units
    cost = costs.item()
    guesses = found.entries[0] / cost, found.penalties[0] / cost
    bound = nuclear_bound(piece.space, piece.nuclear / cost, *guesses) * cost / piece.scale
    return against_bound(piece.prices.value(H) + piece.penalty(H), bound, MODEL_GAP)


def _uncertainty(equations: Equations, z: Array, negligible: float) -> float:
    """How far the rounding in the factors of A, adding up at random, can have moved the bound."""
    total = 0.0
    for at, space in enumerate(equations.spaces):
        error = USUAL_NOISE * space.noise * np.sqrt(np.mean(space.origin**2))
        multipliers = equations.matrix(z, at)
        if error * np.linalg.norm(multipliers) > negligible:
            # An entry that the equations settle is off by as much in every inverse.
            moves = space.direction(np.random.default_rng(0).standard_normal(multipliers.shape))
            multipliers = multipliers * (np.abs(moves) > space.noise)
        total += float(error * np.linalg.norm(multipliers))
    return total


def _allowed_gap(statement: Statement, x: Array, gap: float) -> float:
    """Neither a constant in the objective nor terms that cancel may make the gap meaningless."""
    if statement.is_a_norm:
        return gap * statement.value(x)
    bent, curvatures = statement.each(statement.curvatures) > 0, statement.curvatures
    linear = float(np.sum((statement.costs + np.abs(statement.slopes) * ~bent) * np.abs(x)))
    curvatures, slopes = (statement.each(part)[bent] for part in (curvatures, statement.slopes))
    expanded = np.abs(x[bent]) * (np.abs(slopes) + curvatures * np.abs(x[bent]) / 2)
    completed = (curvatures * x[bent] + slopes) ** 2 / curvatures / 2
    size = linear + float(np.minimum(expanded, completed).sum())
    allowed = gap * float(np.clip(abs(statement.value(x)), LEAST_NET_SHARE * size, size))
    if not linear:  # a sum of squares whose optimum is zero has no relative gap
        misses = FEASIBILITY_TOLERANCE * statement.equations.sizes(x)[bent]
        allowed = max(allowed, float(curvatures @ misses**2))
    return allowed


def _is_feasible(statement: Statement, w: Array, residual: float) -> bool:
    equations = statement.equations
    if not np.isfinite(w).all():
        return False
    for at, space in enumerate(equations.spaces):
        H = equations.matrix(w, at)
        allowed = max(10 * residual, space.noise) * np.linalg.norm(space.origin)
        if not space.distance(H) <= allowed + 10 * EPS * np.linalg.norm(H):
            return False
    if not all(ball.holds(equations.matrix(w, at)) for at, ball in statement.balls.items()):
        return False
    if not statement.has_limits:
        return True
    x = equations.extended(w)
    miss = np.maximum(statement.lower - x, x - statement.upper)
    allowed = equations.rounding(x, FEASIBILITY_TOLERANCE, CANCELLATION_TOLERANCE)
    return bool((miss <= allowed + FEASIBILITY_TOLERANCE * np.abs(x)).all())


def infeasibility_shares(statement: Statement, conflict: Array, deadline: Deadline) -> Array | None:
    """Each variable's share in the contradiction, or None if `conflict` shows none.

    With only the limits that it names and no objective, the optimum would be zero. A bound above
    zero is the contradiction.
    """
    equations, lower, upper = statement.equations, statement.lower, statement.upper
    crossing = statement.each(lower - upper)
    if (crossed := crossing > ROUNDING * np.minimum(np.abs(lower), np.abs(upper))).any():
        return 1.0 * crossed
    is_fixed = lower == upper
    lower = np.where((conflict < 0) | is_fixed, lower, -np.inf)
    upper = np.where((conflict > 0) | is_fixed, upper, np.inf)
    x = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
    for at, ball in statement.balls.items():  # the ball pulls too, so the signs name nothing
        place = equations.places[at]
        for side, given in ((lower, statement.lower), (upper, statement.upper)):
            side[place] = statement.each(given)[place]
        x[place] = np.clip(ball.centre.ravel(), lower[place], upper[place])
    named = replace(statement.without_objective(), lower=lower, upper=upper)
    origin = equations.extended(equations.at_origin(np.zeros(equations.unknowns)))
    scale = equations.sizes(origin) + np.abs(x)
    proof = least_gap(
        named, x, conflict, -FEASIBILITY_TOLERANCE * np.abs(conflict) @ scale, deadline
    )
    if not -proof.gap > 10 * equations.noise * np.abs(proof.multipliers) @ scale:
        return None
    return proof.multipliers * (origin - x)


def _is_a_ray(statement: Statement, ray: Array) -> bool:
    equations, rays = statement.equations, statement.of_rays()
    moves = equations.extended(equations.along(rays.within_bounds(ray)))
    kept, rounding = rays.clipped(moves), equations.rounding(moves)
    doubt = FEASIBILITY_TOLERANCE * (rays.costs + np.abs(rays.slopes)) * np.abs(kept)
    doubt += np.abs(rays.slopes) * rounding
    for place in equations.places:
        if np.linalg.norm(moves[place]) < np.linalg.norm(ray[place]) / 2:
            return False  # the projection may have left only its own rounding
    return bool((np.abs(moves - kept) <= rounding).all() and rays.value(kept) < -doubt.sum())
