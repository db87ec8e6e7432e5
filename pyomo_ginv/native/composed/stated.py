"""A composed problem as `certify` takes it, and the way there and back."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_ginv.linalg.arrays import EPS, Array
from pyomo_ginv.native.composed.problem import Composed, Outcome
from pyomo_ginv.native.duality.equations import Equations
from pyomo_ginv.native.duality.statement import Evidence, Statement
from pyomo_ginv.status import Status

# Where more than this share of the slopes is left over, completing would only spread a true cost.
EXPLAINED = 1e-2
# What multiplying a square out and completing it again leaves. More could drop a true cost.
EXPANSION_ROUNDING = 8 * EPS

Values = Array | float


class Stated:
    """Each H is in the equal units of its factorization, and a row on one unknown is its bound.

    The links are the other rows, the squares' arguments, and the penalized violations of P2.
    """

    def __init__(self, problem: Composed) -> None:
        self._problem, pieces = problem, problem.pieces
        own = [p.factors.from_scaled(np.ones(p.factors.shape[::-1])).ravel() for p in pieces]
        self.units = units = np.concatenate([*own, np.ones(len(problem.owners))])
        rows, squares = (
            sp.csr_array(part @ sp.diags_array(units)) for part in (problem.rows, problem.squares)
        )
        rows.eliminate_zeros()
        is_bound = np.diff(rows.indptr) == 1
        self._bounds, self._links = np.flatnonzero(is_bound), np.flatnonzero(~is_bound)
        self._bounded, self._coefficients = rows[self._bounds].indices, rows[self._bounds].data
        self._ranges = np.sort(
            np.stack([problem.lower, problem.upper])[:, is_bound] / self._coefficients, axis=0
        )
        least, most = np.full(len(units), -np.inf), np.full(len(units), np.inf)
        np.maximum.at(least, self._bounded, self._ranges[0])
        np.minimum.at(most, self._bounded, self._ranges[1])
        linear, on_squares = _completed(squares, problem.linear * units)
        penalized = [at for at, piece in enumerate(pieces) if piece.l1 or piece.frobenius]
        # For each kind of variable: how many, and their cost, limits, slope and curvature.
        kinds: list[tuple[int, Values, Values, Values, Values, Values]] = [
            (len(units), np.r_[problem.costs, 0 * problem.owners] * units, least, most, linear, 0),
            (len(self._links), 0, problem.lower[~is_bound], problem.upper[~is_bound], 0, 0),
            (len(on_squares), 0, -np.inf, np.inf, on_squares, 1),
        ]
        for at in penalized:
            piece, unit = pieces[at], own[at]
            kinds.append(
                (piece.size, piece.l1 * unit, -np.inf, np.inf, 0, 2 * piece.frobenius * unit**2)
            )
        equations = Equations(
            [piece.space(piece.factors) for piece in pieces],
            sp.csr_array(sp.vstack([rows[self._links], squares])),
            [(at, pieces[at].factors.left_null_space) for at in penalized],
        )
        costs, lower, upper, slopes, curvatures = (
            np.concatenate([np.broadcast_to(kind[at], kind[0]) for kind in kinds])
            for at in range(1, 6)
        )
        self.statement = Statement(
            equations, costs, lower, upper, slopes, curvatures, problem.constant
        )
        self._rows = slice(len(units), len(units) + len(self._links))

    def point(self, w: Array) -> Array:
        return self.statement.within_bounds(w / self.units)

    def conflict(self, duals: Array) -> Evidence:
        """`duals` are as in an `Outcome`."""
        return Evidence(conflict=self._of_limits(duals))

    def ray(self, w: Array, direction: Array) -> Evidence:
        return Evidence(self.point(w), ray=direction / self.units)

    def optimum(self, w: Array, multipliers: Array, inner: Array) -> Evidence:
        return Evidence(self.point(w), multipliers, inner=inner)

    def multipliers(self, w: Array, slopes: Array, duals: Array) -> Array:
        """From those of the rows, and `slopes`: those of each H's 1-norm, then of each penalty's.

        They balance the squares at w, which is an iterate and not yet rounded.
        """
        statement, equations = self.statement, self.statement.equations
        z = self._of_limits(duals) + statement.slopes
        z += statement.curvatures * equations.extended(w / self.units)
        z[: equations.entries] += slopes[: equations.entries] * self.units[: equations.entries]
        start = equations.entries
        for (at, _), links in zip(equations.penalized, equations.penalty_links, strict=True):
            if (piece := self._problem.pieces[at]).l1:
                z[links] += slopes[start : start + piece.size] * self.units[equations.places[at]]
                start += piece.size
        return z

    def _of_limits(self, duals: Array) -> Array:
        z = -np.bincount(
            self._bounded, duals[self._bounds] * self._coefficients, self.statement.equations.size
        )
        z = z.astype(float)
        z[self._rows] = -duals[self._links]
        return z

    def outcome(self, evidence: Evidence, route: str, status: Status) -> Outcome:
        """Only an optimum has duals."""
        assert evidence.point is not None
        if status is not Status.OPTIMAL or evidence.multipliers is None:
            return Outcome(
                evidence.point * self.units, np.zeros(len(self._problem.lower)), route, status
            )
        statement, z, at = self.statement, evidence.multipliers, self._bounded
        duals = np.zeros(len(self._problem.lower))
        duals[self._links] = -z[self._rows]
        # What the objective's own slope does not explain falls to the first bound that holds there.
        x, costs, pull = evidence.point[at], statement.costs[at], (z - statement.slopes)[at]
        held = pull - np.where(x == 0, np.clip(pull, -costs, costs), costs * np.sign(x))
        holds = np.where(
            held > 0, self._ranges[1] == statement.upper[at], self._ranges[0] == statement.lower[at]
        )
        holds &= np.isfinite(np.where(held > 0, self._ranges[1], self._ranges[0]))
        first = np.flatnonzero(holds)[np.unique(at[holds], return_index=True)[1]]
        duals[self._bounds[first]] = -(held / self._coefficients)[first]
        return Outcome(evidence.point * self.units, duals, route, status)


def _completed(squares: sp.csr_array, linear: Array) -> tuple[Array, Array]:
    """Split linear @ w into slopes on w and on squares @ w, for the squares that explain it.

    Multiplied out, a square with a large weight or target is a difference of huge numbers.
    """
    if not squares.shape[0]:
        return linear, np.zeros(0)
    # Rows that are orthogonal once the columns have length 1, as `square_root` makes them.
    lengths = squares.power(2).sum(axis=0)
    weighted = squares @ sp.diags_array(1 / np.where(lengths > 0, lengths, 1))
    slopes = np.zeros(squares.shape[0])
    for _ in range(2):
        slopes += weighted @ (linear - squares.T @ slopes) / weighted.multiply(squares).sum(axis=1)
    count, group = connected_components(abs(squares.T) @ abs(squares), directed=False)
    before, after = (
        np.bincount(group, part**2 / np.where(lengths > 0, lengths, 1), count)
        for part in (linear, linear - squares.T @ slopes)
    )
    slopes *= (after <= EXPLAINED**2 * before)[group[squares.indices[squares.indptr[:-1]]]]
    left = linear - squares.T @ slopes
    return left * (np.abs(left) > EXPANSION_ROUNDING * (abs(squares.T) @ np.abs(slopes))), slopes
