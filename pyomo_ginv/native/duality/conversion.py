"""A `Problem` as one flat `Statement`, and the way there and back for its values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.duality.equations import Equations
from pyomo_ginv.native.duality.standard_form import Statement
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.solution import Values
from pyomo_ginv.tolerances import ROUNDING


class _Kind(NamedTuple):
    """Some variables, with what `Statement` has for each; that broadcasts to `shape`."""

    shape: tuple[int, ...]
    costs: Array | float = 0.0
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    slopes: Array | float = 0.0
    curvatures: Array | float = 0.0


class Stated:
    """Each H is in equal units, and a row on one unknown is its bound.

    The links are the other rows, the squares' arguments, and the penalized violations of P2. The
    objective is `gain` times the problem's. This shares no code with the reductions.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, pieces, side = problem, problem.pieces, problem.side
        self.gain = pieces[0].scale if side is None else 1.0
        self._rates = [self.gain / piece.scale / piece.units for piece in pieces]
        kinds, links = [*map(_entries, pieces, self._rates)], None
        if side is not None:
            own = [1 / (piece.units * piece.scale) for piece in pieces]
            self._units = units = problem.unknowns(own, others=1.0)
            self._long = long = np.setdiff1d(np.arange(len(side.lower)), side.bounds.rows)
            squares = sp.csr_array(side.squares @ sp.diags_array(units))
            links = sp.csr_array(sp.vstack([side.rows[long] @ sp.diags_array(units), squares]))
            kinds += [
                _Kind(side.owners.shape),
                _Kind(long.shape, lower=side.lower[long], upper=side.upper[long]),
                _Kind(side.targets.shape, slopes=-side.targets, curvatures=1.0),
            ]
        penalized = [at for at, piece in enumerate(pieces) if piece.l1 or piece.frobenius]
        kinds += [_violation(pieces[at], self._rates[at]) for at in penalized]
        costs, lower, upper, slopes, curvatures = _flattened(kinds)
        if side is not None:
            unknowns = slice(len(units))
            slopes[unknowns] += side.linear * units
            lower[unknowns] = np.maximum(lower[unknowns], side.bounds.least / units)
            upper[unknowns] = np.minimum(upper[unknowns], side.bounds.most / units)
        nulls = [(at, pieces[at].svd.left_null_space) for at in penalized]
        equations = Equations([piece.space for piece in pieces], links, nulls)
        _move_slopes_to_squares(equations, slopes, curvatures)
        # A square's multiplier is its miss, which taking the target off and on again would spoil.
        self._linear = slopes if side is None else slopes.copy()
        self._linear[equations.row_links] = 0
        constant = 0.0 if side is None else side.constant
        balls = {at: piece.ball for at, piece in enumerate(pieces) if piece.ball}
        self.statement = Statement(
            equations, costs, lower, upper, slopes, curvatures, constant, balls
        )

    def unknowns(self, point: Values) -> Array:
        return point.with_matrices(lambda at, H: self._problem.pieces[at].to_scaled(H)).unknowns

    def point(self, unknowns: Array) -> Values:
        found = self._problem.split(unknowns)
        return found.with_matrices(lambda at, X: self._problem.pieces[at].from_scaled(X))

    def value(self, point: Values) -> float:
        x = self.statement.equations.extended(self.unknowns(point))
        return self.statement.value(x) / self.gain

    def flat(self, multipliers: Values) -> Array:
        return self.conflict(multipliers) + self._linear

    def conflict(self, multipliers: Values) -> Array:
        """`flat`, for multipliers that know of no objective."""
        equations, side = self.statement.equations, self._problem.side
        scaled, z = (
            multipliers.with_matrices(lambda at, L: L * self._rates[at]),
            np.zeros(equations.size),
        )
        z[: equations.entries + len(scaled.others)] = scaled.unknowns
        for (at, _), links in zip(equations.penalized, equations.penalty_links, strict=True):
            z[links] = np.ravel(scaled.penalties.get(at, 0.0))
        if side is not None:
            bounds, on_links = side.bounds, np.r_[scaled.rows[self._long], scaled.squares]
            held = scaled.rows[bounds.rows] * bounds.coefficients * self._units[bounds.unknowns]
            np.add.at(z, bounds.unknowns, held)
            z[equations.row_links][: len(on_links)] = on_links
        return z

    def multipliers(self, z: Array, *, of_an_optimum: bool = False) -> Values:
        """The way back from `conflict`, or from `flat` for those `of_an_optimum`."""
        equations, side = self.statement.equations, self._problem.side
        z = z - self._linear if of_an_optimum else z
        rows, on_links = np.zeros(0 if side is None else len(side.lower)), z[equations.row_links]
        if side is not None:
            rows[self._long], on_links = np.split(on_links, [len(self._long)])
            if of_an_optimum:
                self._give_to_bounds(z, rows)
        found = self._problem.split(z[: equations.unknowns])
        penalties = {
            at: z[links].reshape(found.entries[at].shape)
            for (at, _), links in zip(equations.penalized, equations.penalty_links, strict=True)
        }
        scaled = Values(found.entries, penalties, found.others, rows, on_links)
        return scaled.with_matrices(lambda at, L: L / self._rates[at])

    def _give_to_bounds(self, z: Array, rows: Array) -> None:
        """What the 1-norm's own slope does not explain falls to the first bound that holds."""
        assert self._problem.side is not None
        bounds = self._problem.side.bounds
        at, (least, most) = bounds.unknowns, bounds.ranges
        costs, pull = self.statement.costs[at], z[at]
        held = np.minimum(pull - np.where(bounds.least[at] > 0, costs, -costs), 0)
        held += np.maximum(pull - np.where(bounds.most[at] < 0, -costs, costs), 0)
        limit = np.where(held > 0, most, least)
        holds = np.isfinite(limit) & (
            limit == np.where(held > 0, bounds.most[at], bounds.least[at])
        )
        first = np.flatnonzero(holds)[np.unique(at[holds], return_index=True)[1]]
        rows[bounds.rows[first]] = (held / bounds.coefficients / self._units[at])[first]
        z[at[first]] -= held[first]


def _entries(piece: Piece, rate: Array) -> _Kind:
    """`rate` turns a price for H into one for the statement's variable."""
    lower, upper = (
        piece.to_scaled(limit) if np.isfinite(limit).any() else limit
        for limit in piece.prices.limits()
    )
    slopes = 0.0 if piece.slopes is None else piece.slopes * rate
    return _Kind(piece.shape, piece.prices.finite_costs * rate, lower, upper, slopes)


def _violation(piece: Piece, rate: Array) -> _Kind:
    curvatures = piece.from_scaled(2 * piece.frobenius * rate)
    return _Kind(piece.shape, piece.l1 * piece.violation_costs * rate, curvatures=curvatures)


def _flattened(kinds: Sequence[_Kind]) -> list[Array]:
    """One number stays one where it serves all, as H may be very large."""
    shapes, *fields = zip(*kinds, strict=True)
    return [
        np.ravel(parts[0])
        if len(parts) == np.size(parts[0]) == 1
        else np.concatenate([each.ravel() for each in map(np.broadcast_to, parts, shapes)])
        for parts in fields
    ]


def _move_slopes_to_squares(equations: Equations, slopes: Array, curvatures: Array) -> None:
    """Multipliers of P2 are a slope on H Q. Stated there, they leave the 1-norm's box centred."""
    for (at, null), links in zip(equations.penalized, equations.penalty_links, strict=True):
        if curvatures[links].any() and (own := equations.matrix(slopes, at)).any():
            moved = null.project_rows(own)
            if np.abs(own - moved).max() <= ROUNDING * np.abs(own).max():
                slopes[links], own[:] = moved.ravel(), 0
