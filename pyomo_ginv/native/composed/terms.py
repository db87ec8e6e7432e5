"""A composed problem in scaled units, as a sum of terms price * |value| plus a smooth part.

A limit on a row is a term too, whose price is zero on the allowed side and high on the other: an
exact penalty (R. Fletcher, "Practical Methods of Optimization", 2nd edition, section 12.3). So
every point is feasible, and dependent rows do no harm.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse.linalg

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.native.backends.interior.bordered.elimination import ROOMY_BORDER, Elimination
from pyomo_ginv.native.backends.interior.bordered.newton import NewtonSystem, Pieces
from pyomo_ginv.native.composed.problem import Composed, Piece, TooManyRows
from pyomo_ginv.native.cost_window import likely_level
from pyomo_ginv.native.interior.path import Direction, Newton
from pyomo_ginv.native.interior.program import Program
from pyomo_ginv.native.prices import Prices

# Rounds of equilibration for the rows and the user's variables: D. Ruiz, RAL-TR-2001-034.
SCALING_ROUNDS = 6
# The costs of entries, over their usual size, are kept within these; see `cost_window.py`.
COST_WINDOW = (1e-9, 1e9)
# A step is refined while it leaves forces above this, but only so many times.
BALANCED, REFINEMENTS = 1e-9, 2
# The largest scaled coefficient of the smooth part, unless the terms are `fine`.
SMOOTH_SPAN = 100


class Terms:
    """The unknowns u are the pieces' coordinates, then the other variables.

    The values are the entries of H, then those of H Q under a 1-norm penalty, then the limits.
    `fine` terms are scaled by the usual cost, however large the dearest is.
    """

    def __init__(self, problem: Composed, fine: bool = False) -> None:
        # A row without limits constrains nothing, and would have no weight in a Newton step.
        self._is_limited = limited = np.isfinite(problem.lower) | np.isfinite(problem.upper)
        self.problem = problem
        problem = replace(
            problem,
            rows=problem.rows[limited],
            lower=problem.lower[limited],
            upper=problem.upper[limited],
        )
        seen, entries = [piece.seen for piece in problem.pieces], len(problem.costs)
        self.units, self._row_units = _units(problem, seen)
        fixed = np.concatenate(
            [
                np.repeat(f.fixed_rows & (p.properties != "P1"), f.shape[0])
                for p, f in zip(problem.pieces, seen, strict=True)
            ]
        )
        costs, linear = problem.costs * self.units[:entries], problem.linear * self.units
        squares = problem.squares @ scipy.sparse.diags_array(self.units)
        moving = np.r_[~fixed, np.ones(len(problem.owners), bool)]  # the others add a constant
        self.is_fine = fine
        self.fine_level, coarse_level = _levels(problem, seen, costs, linear * moving, squares)
        self.level = self.fine_level if fine else coarse_level
        self.squares = scipy.sparse.csr_array(squares / np.sqrt(self.level))
        self._targets = (
            _targets(self.squares, linear / self.level) if fine else np.zeros(squares.shape[0])
        )
        self.linear = (linear / self.level + self.squares.T @ self._targets) * moving
        scaling = scipy.sparse.diags_array(self._row_units), scipy.sparse.diags_array(self.units)
        self.rows = scipy.sparse.csr_array(scaling[0] @ problem.rows @ scaling[1])
        self.pieces = Pieces(
            [self._program(piece, f) for piece, f in zip(problem.pieces, seen, strict=True)]
        )
        self._penalized = [at for at, piece in enumerate(problem.pieces) if piece.l1]
        for room in (ROOMY_BORDER, 0):  # only the merged form gains from a larger border
            all_rows = scipy.sparse.vstack([self.rows, self.squares])
            try:
                self.elimination = Elimination(all_rows, entries, problem.owners, room)
            except TooManyRows as error:  # by its number among all the rows
                numbers = np.r_[np.flatnonzero(limited), len(limited)]
                raise TooManyRows(
                    int(numbers[min(error.row, len(numbers) - 1)]), error.count
                ) from None
            self.system = NewtonSystem(self.pieces, self.elimination)
            if self.system.is_merged or not len(self.elimination.border):
                break
        self.origin = np.concatenate(
            [*(p.space.origin.ravel() for p in self.pieces.programs), np.zeros(len(problem.owners))]
        )
        self.size = self.pieces.coordinates + len(problem.owners)
        self.is_curved = bool(self.squares.shape[0]) or any(
            p.curvature for p in self.pieces.programs
        )

        own = [np.where(fixed, COST_WINDOW[0], costs / self.level)]
        own += [
            problem.pieces[at].l1 * self.pieces.H(self.units, at).ravel() / self.level
            for at in self._penalized
        ]
        self.prices = np.clip(np.concatenate(own), *COST_WINDOW)
        self._fixed = np.flatnonzero(fixed)
        self._fixed_costs = costs[fixed] / self.level
        lower, upper = problem.lower * self._row_units, problem.upper * self._row_units
        equal = lower == upper
        above, below = (
            np.flatnonzero(np.isfinite(upper)),
            np.flatnonzero(np.isfinite(lower) & ~equal),
        )
        self._row_of, self._limits = np.r_[above, below], np.r_[upper[above], lower[below]]
        self.forbids = np.stack(
            [
                np.r_[np.ones(len(above)), np.zeros(len(below))],
                np.r_[equal[above], np.ones(len(below))],
            ]
        )
        self.first_limit, self._transposed = len(self.prices), self.rows.T.tocsr()

    def _program(self, piece: Piece, factors: Factorization) -> Program:
        curvature = 2 * piece.frobenius / factors.scale**2 / self.level
        graded = Prices(np.full((1, 1), 2.0))  # only tells the factorization that weights vary
        return Program(
            piece.space(factors),
            factors.left_null_space,
            float(bool(piece.l1)),
            curvature,
            prices=graded,
        )

    def box(self, penalty: float) -> Array:
        return np.hstack([np.stack([self.prices] * 2), penalty * self.forbids])

    def change(self, u: Array) -> Array:
        """How w moves with u."""
        return np.r_[self.pieces.forward(u), u[self.pieces.coordinates :]]

    def w(self, u: Array) -> Array:
        return self.origin + self.change(u)

    def values(self, u: Array) -> Array:
        return (
            self._spread(u, w := self.w(u), self.rows @ w)
            - np.r_[np.zeros(self.first_limit), self._limits]
        )

    def _spread(self, u: Array, w: Array, rows: Array) -> Array:
        pieces = self.pieces
        violations = [
            pieces.programs[at].penalized_part(pieces.H(self.change(u), at)).ravel()
            for at in self._penalized
        ]
        return np.concatenate([w[: pieces.entries], *violations, rows[self._row_of]])

    def _by_piece(self, terms: Array) -> list[Array]:
        """The terms of each piece, as its `Program` stacks them."""
        stacks, start = [], self.pieces.entries
        for at in range(len(self.pieces.programs)):
            stacks.append(self.pieces.H(terms, at)[None])
            if at in self._penalized:
                own, start = terms[start : start + stacks[at].size], start + stacks[at].size
                stacks[at] = np.stack([stacks[at][0], own.reshape(stacks[at].shape[1:])])
        return stacks

    def _by_row(self, terms: Array) -> Array:
        return np.bincount(self._row_of, terms[self.first_limit :], self.rows.shape[0])

    def _on_y(self, terms: Array) -> Array:
        stacks = self._by_piece(terms)
        return self.pieces.gathered(lambda at, program: program.adjoint(stacks[at]))

    def smooth(self, u: Array) -> tuple[float, Array, Array]:
        """The smooth part's value, and its gradient: partly on y, partly on w."""
        pieces, w = self.pieces, self.w(u)
        bent = pieces.gathered(lambda at, p: p.curvature * p.penalized_part(pieces.Y(u, at)))
        squared = self.squares @ w - self._targets
        value = self.linear @ w + (squared @ squared + bent @ u[: pieces.coordinates]) / 2
        return float(value), bent, self.linear + self.squares.T @ squared

    def forces(self, u: Array, dual: Array, smooth: bool) -> tuple[Array, Array]:
        """The gradient of the Lagrangian, partly on y and partly on w."""
        _, on_y, on_w = self.smooth(u) if smooth else (0, 0, 0)
        return self._on_y(dual) + on_y, self._transposed @ self._by_row(dual) + on_w

    def imbalance(self, on_y: Array, on_w: Array) -> float:
        pieces = self.pieces
        along = pieces.projected(on_y + pieces.adjoint(on_w[: pieces.entries]))
        return float(np.abs(np.r_[along, on_w[pieces.entries :]]).max(initial=0))

    def newton(
        self,
        forces: tuple[Any, Any],
        ridge: float,
        stiffness: float,
        rough: bool = False,
        refine: bool = False,
    ) -> Newton:
        """`stiffness` weighs the squares: 1 for the objective, next to 0 to leave them out."""
        count, long = self.rows.shape[0], self.elimination.long

        def factor(weights: Array) -> Direction:
            row_weights = np.r_[self._by_row(weights), np.full(self.squares.shape[0], stiffness)]
            solve = self.system.factor(
                self._by_piece(weights), row_weights, ridge, stiffness == 1, rough
            )

            def direction(drift: Array) -> tuple[Array, Array]:
                du, fall = once(drift, forces)
                for _ in range(REFINEMENTS if refine else 0):
                    left = self._left_over(forces, du, fall, stiffness == 1)
                    if self.imbalance(*left) <= BALANCED:
                        break
                    more, further = once(0 * drift, left)
                    du, fall = du + more, fall + further
                return du, fall

            def once(drift: Array, forces: tuple[Any, Any]) -> tuple[Array, Array]:
                on_rows = np.r_[self._by_row(drift), np.zeros(self.squares.shape[0])]
                du, moved = solve(
                    self._on_y(drift) - forces[0], np.zeros(len(self.origin)) - forces[1], on_rows
                )
                rows = self.rows @ (dw := self.change(du))
                # A heavy row's multiplier is known better than the weight times its tiny move.
                heavy = (long < count) & (row_weights[long] > 1)
                rows[long[heavy]] = moved[heavy]
                return du, drift - weights * self._spread(du, dw, rows)

            return direction

        return factor

    def _left_over(
        self, forces: tuple[Any, Any], du: Array, fall: Array, curved: bool
    ) -> tuple[Array, Array]:
        """The forces after a whole step."""
        on_y, on_w = self.forces(du, -fall, False)
        if curved and self.is_curved:
            on_y, on_w = (
                on_y + self.smooth(du)[1],
                on_w + self.squares.T @ (self.squares @ self.change(du)),
            )
        return on_y + forces[0], on_w + forces[1]

    def _on_all_rows(self, values: Array) -> Array:
        spread = np.zeros(len(self._is_limited))
        spread[self._is_limited] = values
        return spread

    def room_at_rest(self) -> tuple[Array, Array]:
        """How far each scaled row is, at the origin, above its lower and below its upper limit."""
        rows, problem, limited = self.rows @ self.origin, self.problem, self._is_limited
        lower, upper = (side[limited] * self._row_units for side in (problem.lower, problem.upper))
        return self._on_all_rows(rows - lower), self._on_all_rows(upper - rows)

    def duals(self, dual: Array) -> Array:
        return self._on_all_rows(-self._by_row(dual) * self._row_units * self.level)

    def slopes(self, dual: Array, w: Array) -> Array:
        """The multipliers of the 1-norms, in the model's units; w is scaled."""
        slopes, pieces = dual[: self.first_limit].copy(), self.pieces
        slopes[self._fixed] = self._fixed_costs * np.sign(w[self._fixed])
        units = [
            self.units[: pieces.entries],
            *(pieces.H(self.units, at).ravel() for at in self._penalized),
        ]
        return slopes * self.level / np.concatenate(units)

    def violation(self, values: Array) -> float:
        limits = values[self.first_limit :]
        return float(np.maximum(limits * self.forbids[0], -limits * self.forbids[1]).max(initial=0))


def _units(problem: Composed, seen: Sequence[Factorization]) -> tuple[Array, Array]:
    """w = units * (scaled w), and what each row is multiplied by. H's scale is given."""
    own = np.concatenate([f.from_scaled(np.ones(f.shape[::-1])).ravel() for f in seen])
    units = np.r_[own, np.where(problem.owners >= 0, own[problem.owners], 1)]
    free, rows = np.r_[np.zeros(len(own), bool), problem.owners < 0], problem.rows.tocoo()
    # A bound says nothing of a variable's size beside the others.
    linked = np.bincount(rows.row, minlength=rows.shape[0])[rows.row] > 1

    def peaks(at: Array, sizes: Array, count: int) -> Array:
        found = np.zeros(count)
        np.maximum.at(found, at, sizes)
        return found

    anchors = peaks(rows.row, np.abs(rows.data) * units[rows.col] * ~free[rows.col], rows.shape[0])
    for rounds in range(SCALING_ROUNDS if free.any() else 0):
        sizes = np.abs(rows.data) * units[rows.col]
        row_peaks = peaks(rows.row, sizes, rows.shape[0])
        # At first, rows that meet H pass its scale on to their variables.
        row_peaks = np.where(anchors > 0, anchors, row_peaks) if not rounds else row_peaks
        column_peaks = peaks(rows.col, linked * sizes / row_peaks[rows.row], len(units))
        units /= np.where(free & (column_peaks > 0), column_peaks, 1)
    row_peaks = peaks(rows.row, np.abs(rows.data) * units[rows.col], rows.shape[0])
    return units, 1 / np.where(row_peaks > 0, row_peaks, 1)


def _targets(squares: Any, linear: Array) -> Array:
    """Complete the stiff squares: multiplied out, they are differences of huge numbers."""
    if not squares.shape[0]:
        return np.zeros(0)
    return np.asarray(
        scipy.sparse.linalg.lsqr(squares.T, -linear, damp=1, atol=0, btol=0, conlim=0)[0]
    )


def _levels(
    problem: Composed, seen: Sequence[Factorization], costs: Array, linear: Array, squares: Any
) -> tuple[float, float]:
    """What a unit of a scaled variable usually costs, and a level at which none costs much."""
    charged = [
        (f, c) for f, c in zip(seen, problem.split(costs), strict=True) if c[~f.fixed_rows].any()
    ]
    levels = [likely_level(f, Prices(c[~f.fixed_rows]), ~f.fixed_rows) for f, c in charged]
    smooth = np.r_[np.abs(linear), squares.data**2]
    if levels:
        return float(max(levels)), float(max(*levels, smooth.max() / SMOOTH_SPAN))
    return (float(np.median(smooth[smooth > 0])), float(smooth.max())) if smooth.any() else (1, 1)
