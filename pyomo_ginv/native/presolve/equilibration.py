"""Put each H in the equal units of its factors, and the side's rows and variables in theirs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.native.crossover.polish import refitted
from pyomo_ginv.native.presolve.reduction import Reduction
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.side_constraints import Side
from pyomo_ginv.native.solution import Solution, Values

# Rounds of equilibration for the rows and the user's variables: D. Ruiz, RAL-TR-2001-034.
SCALING_ROUNDS = 6


def in_equal_units(problem: Problem) -> Reduction:
    """The objective is rescaled too, so that equal costs become 1 and not 1 / scale."""
    pieces, side, first = problem.pieces, problem.side, problem.pieces[0]
    if first.is_scaled:
        return Reduction.to_one("units: they are equal already", problem)
    usual = first.prices.median_cost
    gain, dividers = first.scale / usual, [usual * (piece.scale / first.scale) for piece in pieces]
    of_others = of_rows = np.ones(0)
    if side is not None:
        own = Values([piece.from_scaled(np.ones(piece.shape)) for piece in pieces]).unknowns
        units, of_rows = _equilibrated(side, own)
        side, of_others = _scaled_side(side, units, of_rows, gain), units[len(own) :]

    def primal(values: Values) -> Values:
        moved = values.with_matrices(lambda at, X: pieces[at].from_scaled(X))
        return replace(moved, others=values.others * of_others)

    def dual(values: Values) -> Values:
        moved = values.with_matrices(lambda at, L: L * (pieces[at].units * dividers[at]))
        return replace(moved, rows=values.rows * of_rows / gain, squares=values.squares / gain**0.5)

    def back(scaled: Solution) -> Solution:
        solution = scaled.mapped(primal, dual)
        point = solution.point and solution.point.with_matrices(lambda at, H: _exact(pieces[at], H))
        return replace(solution, point=point)

    scaled = [_scaled(piece, divider) for piece, divider in zip(pieces, dividers, strict=True)]
    return Reduction.to_one(
        f"units: A is divided by {first.scale:.3g}", Problem(scaled, side), back
    )


def _scaled(piece: Piece, divider: float) -> Piece:
    """In a square or a nuclear norm, what capping has left of the units is passed over."""
    units, scale = piece.units, piece.scale
    return replace(
        piece,
        factors=piece.working_factors,
        prices=replace(piece.prices, costs=piece.prices.costs / divider).scaled(units, scale),
        l1=piece.l1 / divider,
        violation_costs=piece.violation_costs / units if piece.l1 else piece.violation_costs,
        frobenius=piece.frobenius / divider / scale,
        nuclear=piece.nuclear / divider,
        slopes=None if piece.slopes is None else piece.slopes / (divider * units),
        is_scaled=True,
        given_space=piece.space if piece.is_restricted else None,
    )


def _exact(piece: Piece, H: Array) -> Array:
    """An H that was found in capped units lacks digits in its small rows."""
    factors = piece.factors
    if not isinstance(factors, Factorization) or factors is piece.svd:
        return H
    X = refitted(factors, piece.space_in(factors), piece.svd, piece.to_scaled(H))
    return factors.from_scaled(X)


def _scaled_side(side: Side, units: Array, of_rows: Array, gain: float) -> Side:
    return replace(
        side,
        linear=side.linear * units * gain,
        squares=sp.csr_array(side.squares @ sp.diags_array(units * gain**0.5)),
        targets=side.targets * gain**0.5,
        rows=sp.csr_array(sp.diags_array(of_rows) @ side.rows @ sp.diags_array(units)),
        lower=side.lower * of_rows,
        upper=side.upper * of_rows,
        constant=side.constant * gain,
    )


def _equilibrated(side: Side, own: Array) -> tuple[Array, Array]:
    """w = units * (scaled w), and what each row is multiplied by. `own` are the units of H."""
    units = np.r_[own, np.where(side.owners >= 0, own[side.owners], 1)]
    free, rows = np.r_[np.zeros(len(own), bool), side.owners < 0], side.rows.tocoo()
    # A bound says nothing of a variable's size beside the others, nor does a row without limits.
    is_limited = np.isfinite(side.lower) | np.isfinite(side.upper)
    linked = (is_limited & (np.diff(side.rows.indptr) > 1))[rows.row]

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
