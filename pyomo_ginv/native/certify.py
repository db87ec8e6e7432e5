"""The only place that says optimal, infeasible or unbounded.

It takes a problem as it was asked, and evidence from a route that it does not trust. So a fault in
a route, or in a rescaling on the way to it, can cost a verdict but cannot produce a false one.

- Optimal needs a feasible point, and a bound by weak duality (`duality.py`) that is near its value.
- Infeasible needs a Farkas vector: balanced multipliers that no x within the limits agrees with.
- Unbounded needs a feasible point, and a ray that breaks no limit and along which no square grows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from pyomo_ginv.linalg.affine import AffineSet
from pyomo_ginv.linalg.arrays import EPS, ROUNDING, Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import EXACT_RESIDUAL, norm1, row_norms
from pyomo_ginv.native.duality.bounds import least_gap, row_norm_bound
from pyomo_ginv.native.duality.equations import Equations
from pyomo_ginv.native.duality.statement import Evidence, Statement
from pyomo_ginv.native.prices import PLAIN, Prices
from pyomo_ginv.runtime import NEVER, Deadline
from pyomo_ginv.status import Status

# What a limit may be missed by, beside itself and the entries of H in its row. Beside the user's
# variables it is less, or huge values that cancel could hide a real miss.
LIMIT_TOLERANCE, CANCELLING_TOLERANCE = 1e-9, 1e-11
# Where the objective's terms cancel, the gap refers to this share of their size.
LEAST_NET_SHARE = 1e-3
# A set's `noise` has a margin of thirty, of which this leaves three.
USUAL_NOISE = 0.1


@dataclass(frozen=True, eq=False)
class Verdict:
    """`bound` is a proved lower bound on the optimum.

    For an infeasible problem, `blame` has each variable's share in the contradiction.
    """

    status: Status = Status.UNDECIDED
    bound: float | None = None
    blame: Array | None = None

    @property
    def is_final(self) -> bool:
        return self.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)


def judge(
    statement: Statement,
    evidence: Evidence,
    gap: float,
    residual: float = EXACT_RESIDUAL,
    deadline: Deadline = NEVER,
) -> Verdict:
    """`gap` is relative, and `residual` is what each H may miss its equations by."""
    if evidence.point is None or not _is_feasible(statement, evidence.point, residual):
        if evidence.conflict is None:
            return Verdict()
        blame = _blame(statement, evidence.conflict, deadline)
        return Verdict() if blame is None else Verdict(Status.INFEASIBLE, blame=blame)
    if evidence.ray is not None and _is_a_ray(statement, evidence.ray):
        return Verdict(Status.UNBOUNDED)
    if evidence.multipliers is None and not statement.is_a_norm:
        return Verdict(Status.FEASIBLE)
    x = statement.clipped(statement.equations.extended(evidence.point))
    value, allowed = statement.value(x), _allowed_gap(statement, x, gap)
    guesses = [z for z in (evidence.inner, evidence.multipliers) if z is not None]
    proved = np.inf
    for guess in guesses or [np.zeros(len(x))]:
        proof = least_gap(statement, x, guess, allowed / 2, deadline)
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
    return Verdict(Status.OPTIMAL if proved <= allowed else Status.FEASIBLE, value - proved)


def against_bound(value: float, bound: float | None, gap: float) -> Verdict:
    """For the norm of a checked inverse, and a bound proved here for a set that holds it."""
    is_near = bound is not None and value * (1 - gap) <= bound
    return Verdict(Status.OPTIMAL if is_near else Status.FEASIBLE, bound)


def norm_bound(
    statement: Statement, X: Array, guess: Array, gap: float, deadline: Deadline = NEVER
) -> tuple[float, Array]:
    """A bound on the least weighted 1-norm, and the multipliers behind it, shaped like X.

    X need not be feasible. With `gap`, it only says when the bound is good enough.
    """
    x = statement.clipped(X.ravel())
    value = statement.value(x)
    proof = least_gap(statement, x, guess.ravel(), gap * value, deadline)
    return max(0.0, value - proof.gap), proof.multipliers.reshape(X.shape)


def with_row_norms(factors: Factorization, X: Array, guess: Array, gap: float) -> Verdict:
    """For the sum of the row 2-norms of a scaled inverse X, which the gate is yet to check."""
    value = float(row_norms(X / factors.units).sum())
    bound = row_norm_bound(factors, X, guess, value * (1 - gap / 10)) if factors.rank else 0.0
    return against_bound(value, bound, gap)


def with_nuclear_norm(
    space: AffineSet, weight: float, guesses: Array, X: Array, gap: float
) -> Verdict:
    """For |X|_1 + weight * (nuclear norm of X), and a guess at each norm's multipliers."""
    if not _is_feasible(Statement.of(space, PLAIN), X.ravel(), EXACT_RESIDUAL):
        return Verdict()
    total = guesses[0] + guesses[1]
    total -= space.direction(total)
    excess = max(1, np.abs(total - guesses[1]).max(), np.linalg.norm(guesses[1], 2) / weight)
    bound = float(np.vdot(total, space.origin) / excess)
    return against_bound(norm1(X) + weight * float(np.linalg.norm(X, "nuc")), bound, gap)


def right_inverse_bound(
    A: scipy.sparse.csc_array,
    prices: Prices,
    columns: Array,
    H: scipy.sparse.csc_array,
    Y: scipy.sparse.csc_array,
    gap: float,
) -> float:
    """A bound for some `columns` of a right inverse, from the multipliers Y of A H = I there."""
    entries, found, prices = (A.T @ Y).tocsc(), H.tocoo(), prices.part(columns=columns)
    costs, peaks = np.broadcast_to(prices.costs, H.shape), np.zeros(len(columns))
    owners = np.repeat(np.arange(len(columns)), np.diff(entries.indptr))
    with np.errstate(divide="ignore", invalid="ignore"):
        np.fmax.at(peaks, owners, np.abs(entries.data) / costs[entries.indices, owners])
    bounds = Y[columns].diagonal().clip(0) / np.where(peaks > 0, peaks, np.inf)
    paid = np.nan_to_num(costs[found.row, found.col], posinf=0) * np.abs(found.data)
    values = np.bincount(found.col, paid, len(columns))
    for at in np.flatnonzero(bounds < values * (1 - gap / 2)):  # scaling alone was not enough
        statement = _column_statement(A, columns[at], prices.part(columns=[at]))
        x = statement.clipped(statement.equations.extended(H[:, [at]].toarray()[:, 0]))
        guess = np.r_[entries[:, [at]].toarray()[:, 0], -Y[:, [at]].toarray()[:, 0]]
        bounds[at] = max(bounds[at], norm_bound(statement, x, guess, gap / 2)[0])
    return float(bounds[bounds <= values * (1 + 10 * EXACT_RESIDUAL)].sum())


def has_no_column(A: scipy.sparse.csc_array, prices: Prices, column: int, y: Array) -> bool:
    """Whether the multipliers y prove that no x within the limits has A x = e_column."""
    statement = _column_statement(A, column, prices.part(columns=[column]))
    verdict = judge(statement, Evidence(conflict=np.r_[A.T @ y, -y]), gap=0)
    return verdict.status is Status.INFEASIBLE


def _column_statement(A: scipy.sparse.csc_array, column: int, prices: Prices) -> Statement:
    (m, n), costs = A.shape, prices.finite_costs
    costs, lower, upper = (np.broadcast_to(side[:, 0], n) for side in (costs, *prices.limits()))
    equations, target = Equations([], A.tocsr()), 1.0 * (np.arange(m) == column)
    return Statement(
        equations, np.r_[costs, np.zeros(m)], np.r_[lower, target], np.r_[upper, target]
    )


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
        misses = LIMIT_TOLERANCE * statement.equations.sizes(x)[bent]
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
    if not statement.has_limits:
        return True
    x = equations.extended(w)
    miss = np.maximum(statement.lower - x, x - statement.upper)
    allowed = equations.rounding(x, LIMIT_TOLERANCE, CANCELLING_TOLERANCE)
    return bool((miss <= allowed + LIMIT_TOLERANCE * np.abs(x)).all())


def _blame(statement: Statement, conflict: Array, deadline: Deadline) -> Array | None:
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
    named = replace(statement.without_objective(), lower=lower, upper=upper)
    x = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
    origin = equations.extended(equations.at_origin(np.zeros(equations.unknowns)))
    scale = equations.sizes(origin) + np.abs(x)
    proof = least_gap(named, x, conflict, -LIMIT_TOLERANCE * np.abs(conflict) @ scale, deadline)
    if not -proof.gap > 10 * equations.noise * np.abs(proof.multipliers) @ scale:
        return None
    return proof.multipliers * (origin - x)


def _is_a_ray(statement: Statement, ray: Array) -> bool:
    equations, rays = statement.equations, statement.of_rays()
    moves = equations.extended(equations.along(rays.within_bounds(ray)))
    kept, rounding = rays.clipped(moves), equations.rounding(moves)
    doubt = LIMIT_TOLERANCE * (rays.costs + np.abs(rays.slopes)) * np.abs(kept)
    doubt += np.abs(rays.slopes) * rounding
    for place in equations.places:
        if np.linalg.norm(moves[place]) < np.linalg.norm(ray[place]) / 2:
            return False  # the projection may have left only its own rounding
    return bool((np.abs(moves - kept) <= rounding).all() and rays.value(kept) < -doubt.sum())
