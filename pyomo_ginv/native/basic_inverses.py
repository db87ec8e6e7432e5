"""Inverses that can be had at once, for when time has run out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.errors import InaccurateError, TimeLimitError
from pyomo_ginv.factor.basis import Basis, nearly_triangular_basis
from pyomo_ginv.factor.dependence import MILD_CONDITION
from pyomo_ginv.factor.sparse import SparseFactorization
from pyomo_ginv.linalg.affine import inverse_set
from pyomo_ginv.linalg.arrays import CHUNK_ENTRIES, Array, Sparse
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import row_norms, scaled_pseudoinverse, without_rounding_noise
from pyomo_ginv.linalg.parts import parts_by_shape, stacked, unstacked
from pyomo_ginv.linalg.sparse_measures import with_even_rows
from pyomo_ginv.linalg.subspace import pivot_rows
from pyomo_ginv.linalg.zeros import zeroing_budget
from pyomo_ginv.native.backends.simplex.lp import basic_columns
from pyomo_ginv.native.column_lps import ColumnLPs
from pyomo_ginv.native.duality.bounds import norm_bound
from pyomo_ginv.native.duality.standard_form import Statement
from pyomo_ginv.native.presolve.transposition import transposed
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.solution import BASIC, PSEUDOINVERSE
from pyomo_ginv.native.weights import NONE_ADMISSIBLE_YET, Prices
from pyomo_ginv.runtime.deadline import OVERTIME, Deadline
from pyomo_ginv.runtime.memory import require_nonzeros

# For each entry of a solve with a sparse basis, with making it sparse and checking it.
SOLVE_SECONDS = 5e-8
ON_A_BASIS = "even one on a basis of A"


def basic_inverse(factors: Factorization, guide: Array | None = None) -> Array:
    """The scaled P123 inverse on r rows, preferring those where the inverse `guide` is large."""
    V = factors.V
    if factors.rank in (0, len(V)):
        return without_rounding_noise(factors, scaled_pseudoinverse(factors))
    weights = np.ones(len(V)) if guide is None else np.abs(guide).sum(axis=1)
    if guide is None and factors.column_units is not None:
        weights = factors.column_units
    # With a wider range of weights the rows could be all but dependent.
    weights = np.maximum(weights / weights.max(), 1e-2)
    return on_rows(factors, pivot_rows(V * weights[:, None], factors.rank))


def on_rows(factors: Factorization, rows: Array) -> Array:
    """The only scaled P123 inverse that is zero outside these r rows."""
    X, V = np.zeros(factors.shape[::-1]), factors.V
    origin = inverse_set(factors, "P123").origin
    X[rows] = np.linalg.solve(V[rows].T, V.T @ origin)
    return without_rounding_noise(factors, X)


def stand_in(piece: Piece) -> tuple[Array, str]:
    """The best inverse that needs no solving, and its name. It and `piece` are in A's units."""
    factors, prices = piece.factors, piece.prices
    assert isinstance(factors, Factorization)
    scaled = prices.scaled(factors.units, factors.scale)
    X, name = best_at_hand(replace(piece, prices=scaled, is_scaled=True))
    return prices.clipped(factors.from_scaled(X)), name


def best_at_hand(piece: Piece, *found: tuple[Array, str]) -> tuple[Array, str]:
    """The best admissible one of those `found`, a basic inverse and the pseudoinverse.

    All are scaled, and each has its name. A column that no equation ties to others chooses alone.
    """
    if (reduction := transposed(Problem([piece]))) is not None:
        X, name = best_at_hand(reduction.problems[0].piece, *((X.T, name) for X, name in found))
        return X.T, name
    factors, properties, prices, objective = (
        piece.svd,
        piece.properties,
        piece.prices,
        piece.objective,
    )
    inverses = list(found)
    if "4" not in properties:
        inverses.append(
            (basic_inverse(factors, next((X for X, _ in found if X.any()), None)), BASIC)
        )
    if piece.ball is not None:
        inverses = [(X, name) for X, name in inverses if piece.ball.holds(X)]
    inverses.append((without_rounding_noise(factors, scaled_pseudoinverse(factors)), PSEUDOINVERSE))
    alone = _uncoupled_columns(factors, properties) & (objective != "l21" and piece.ball is None)
    scores = np.array([_scores(factors, prices, objective, X, alone) for X, _ in inverses])
    if np.isinf(scores.min(axis=0)).any():
        raise TimeLimitError(NONE_ADMISSIBLE_YET)
    chosen = scores.argmin(axis=0)
    return prices.clipped(np.choose(chosen, [X for X, _ in inverses])), inverses[chosen.min()][1]


def _uncoupled_columns(factors: Factorization, properties: str) -> Array:
    if properties == "P123":
        return factors.left_null_space.untouched(factors.noise)
    return np.full(factors.shape[0], properties == "P13")


def _scores(
    factors: Factorization, prices: Prices, objective: str, X: Array, alone: Array
) -> Array:
    """For each column, or for all together that are not `alone`; infinite beyond the limits."""
    if objective == "l21":
        return np.full(len(alone), row_norms(X / factors.units).sum())
    scores = (X != 0 if objective == "nnz" else prices.finite_costs * np.abs(X)).sum(
        axis=0, dtype=float
    )
    if prices.restricts:
        scores[np.linalg.norm(X - prices.clipped(X), axis=0) > zeroing_budget(factors)] = np.inf
    return np.where(alone, scores, scores[~alone].sum())


def standing_in_seconds(factors: SparseFactorization) -> float:
    """For each column."""
    return 0.0 if factors.has_tiny_parts else SOLVE_SECONDS * factors.rank


def sparse_stand_in(
    factors: SparseFactorization, lps: ColumnLPs, columns: Array, deadline: Deadline
) -> Sparse:
    """Those columns of a scaled inverse, with zeros in the others. Groups must come whole."""
    chosen = sp.eye_array(factors.shape[0], format="csr")[columns]
    if factors.has_tiny_parts:
        return tiny_inverses(factors.scaled_A) @ chosen.T @ chosen
    matrix, targets = with_even_rows(lps.matrix, lps.targets[:, columns])
    basis = sparse_basis(factors, matrix, deadline)
    return on_a_basis(basis, targets, deadline) @ chosen


def sparse_basis(factors: SparseFactorization, matrix: Sparse, deadline: Deadline) -> Basis:
    """Of its equations, with even rows. Simplex is asked if a nearly triangular one is too poor."""
    costs = np.resize(1 / factors.units, n := matrix.shape[1])
    basis = nearly_triangular_basis(matrix, 2 * CHUNK_ENTRIES // n, costs)
    if basis is None or basis.condition > factors.worst_basis:
        basis = Basis.of(matrix, basic_columns(matrix, deadline.shifted(OVERTIME))) or basis
    if basis is None:
        deadline.require_time_for(ON_A_BASIS)
        raise InaccurateError("No basis was found among the columns of A. Rescale its rows.")
    return basis


def on_a_basis(basis: Basis, targets: Sparse, deadline: Deadline) -> Sparse:
    chunks = []
    for chunk in basis.solutions(targets):
        chunks.append(chunk)
        deadline.require_time_for(ON_A_BASIS)
        require_nonzeros(sum(each.nnz for each in chunks), "the inverse on a basis of A")
    return sp.hstack(chunks, "csc")


def tiny_inverses(A: Sparse) -> Sparse:
    """The pseudoinverse of each component in equal units. Its rank has a wide gap."""
    H = sp.csr_array(A.shape[::-1])
    for rows, columns in parts_by_shape(A):
        units = np.abs(stack := stacked(A, rows, columns)).max(axis=1, keepdims=True)
        inverses = np.linalg.pinv(stack / units, MILD_CONDITION**-2) / units.swapaxes(1, 2)
        H += unstacked(inverses, columns, rows, H.shape)
    return H


def quick_bound(factors: Factorization, prices: Prices) -> float:
    """A lower bound for the P13 inverses at `prices`, in A's own units."""
    space, prices = inverse_set(factors, "P13"), prices.scaled(factors.units, factors.scale)
    guess = np.sign(space.origin) * prices.costs
    return norm_bound(Statement.of(space, prices), space.origin, guess, gap=1)[0] / factors.scale
