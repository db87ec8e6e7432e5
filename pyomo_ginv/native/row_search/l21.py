"""The least sum of row 2-norms: min sum |X_i| subject to V' X = diag(1 / s), with H = X U'.

For row weights w the best X is w * G, where G = V (V' diag(w) V)^-1 diag(1 / s). The weights
minimize the convex function sum(w) + sum(w |G_i|^2), by an interior-point method. Any weights
give a feasible X, and G / max |G_i| gives a lower bound.

The objective is from Ponte, Fampa, Lee and Xu, arXiv:2401.17540. The weights are those of
|x| = min (w + x^2 / w) / 2, as in F. Bach and others, "Optimization with sparsity-inducing
penalties", Foundations and Trends in Machine Learning 4 (2012).
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from pyomo_ginv.linalg.affine import inverse_set
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import row_norms, without_rounding_noise
from pyomo_ginv.linalg.subspace import pivot_columns
from pyomo_ginv.native.answer import CLOSED_FORM, Answer, Report, silent
from pyomo_ginv.native.basic import basic_inverse, best_seen
from pyomo_ginv.native.certify import with_row_norms
from pyomo_ginv.native.finish.polish import refitted
from pyomo_ginv.native.finish.vertex import walk_to_vertex
from pyomo_ginv.native.prices import PLAIN
from pyomo_ginv.runtime import Deadline, blas_threads_for

ROUTE = "row weights"
# Tight enough to tell the idle rows from the small ones.
TARGET_GAP = 1e-9
MAX_STEPS = 100
# A Newton step on this many rows takes milliseconds; on all of a wide A, cubically more.
WORKING_SET = 600


@dataclass(frozen=True)
class _Weighted:
    """Row weights and what follows from them; `whitened` is V (V' W V)^(-1/2)."""

    weights: Array
    whitened: Array
    G: Array
    lengths: Array
    bound: float

    @classmethod
    def of(cls, V: Array, target: Array, weights: Array) -> _Weighted:
        rooted = V * np.sqrt(weights)[:, None]
        root = np.linalg.cholesky(rooted.T @ rooted)
        inverse = scipy.linalg.lapack.dtrtri(root, lower=1)[0]
        whitened, half = V @ inverse.T, inverse * target
        G = whitened @ half
        lengths = np.linalg.norm(G, axis=1)
        return cls(weights, whitened, G, lengths, float(np.vdot(half, half) / lengths.max()))

    @property
    def value(self) -> float:
        return float(self.weights @ self.lengths)

    def hessian(self, rows: Array | slice = slice(None)) -> Array:
        whitened, G = self.whitened[rows], self.G[rows]
        hessian = whitened @ whitened.T
        hessian *= G @ G.T
        return hessian


def least_row_norms(
    factors: Factorization, gap: float, deadline: Deadline, report: Report = silent
) -> Answer:
    if factors.rank in (0, factors.shape[1]):
        X = basic_inverse(factors)
        return Answer(
            X, CLOSED_FORM, True, verdict=with_row_norms(factors, X, _slopes(factors, X), gap)
        )
    capped = factors.in_capped_units
    X, dual = _optimum(capped, deadline, report)
    X = without_rounding_noise(factors, refitted(factors, inverse_set(factors, "P123"), capped, X))
    dual *= capped.units / factors.units
    dual[factors.fixed_rows] = _slopes(factors, X)[factors.fixed_rows]
    answer = Answer(X, ROUTE, True, verdict=with_row_norms(factors, X, dual, gap))
    if answer.is_optimal or not deadline.passed:
        return answer
    X, name = best_seen(factors, "P123", PLAIN, "l21", (X, ROUTE))
    return replace(answer, H=X, route=name, converged=False, late=True)


def _slopes(factors: Factorization, X: Array) -> Array:
    lengths = row_norms(X)[:, None]
    return X / np.where(lengths > 0, lengths, 1) / factors.units


def _optimum(factors: Factorization, deadline: Deadline, report: Report) -> tuple[Array, Array]:
    """X and its multipliers."""
    V, target = factors.V, 1 / factors.s
    with blas_threads_for(V.shape):
        point = _Weighted.of(V, target, np.ones(len(V)))
        proof = point
        with suppress(np.linalg.LinAlgError):
            for _ in range(5):  # cheap steps that bring the weights to the right magnitudes
                if deadline.passed:
                    break
                weights = point.weights * point.lengths
                point = _Weighted.of(V, target, weights + 1e-14 * weights.max())
            point = _on_working_set(V, target, point, deadline, report)
            proof = max(proof, point, key=lambda each: each.bound)
            if not deadline.passed:
                point = _with_few_rows(V, target, point, proof.bound)
        X = point.weights[:, None] * point.G
        for _ in range(2):  # the weighted solve loses digits; this refinement keeps the zero rows
            miss = (np.diag(target) - V.T @ X) / target[:, None]
            X += point.weights[:, None] * (point.G @ miss)
        return X @ factors.U.T, proof.G / proof.lengths.max() @ factors.U.T


def _on_working_set(
    V: Array, target: Array, start: _Weighted, deadline: Deadline, report: Report
) -> _Weighted:
    """With many more rows than the rank, optimize some and add those that would help."""
    n, r = V.shape
    if n <= (size := max(WORKING_SET, 3 * r)):
        return _interior_point(V, target, start, deadline, report)
    rows = np.union1d(np.argsort(-start.weights)[:size], pivot_columns(V.T, r))
    while True:
        initial = _Weighted.of(V[rows], target, start.weights[rows] * n / len(rows))
        weights = np.zeros(n)
        weights[rows] = _interior_point(V[rows], target, initial, deadline, report).weights
        point = _Weighted.of(V, target, weights)
        helpful = np.flatnonzero(point.lengths > point.lengths[rows].max() + TARGET_GAP)
        if not len(helpful) or deadline.passed:
            return point
        rows = np.union1d(rows, helpful[np.argsort(-point.lengths[helpful])[: size // 2]])


def _interior_point(
    V: Array, target: Array, point: _Weighted, deadline: Deadline, report: Report
) -> _Weighted:
    best, slacks = point, np.maximum(1 - point.lengths**2, 0) + 0.1
    for _ in range(MAX_STEPS):
        gap = 1 - best.bound / best.value
        report(f"gap {gap:.1e}")
        if gap <= TARGET_GAP or deadline.passed:
            break
        try:
            weights, slacks = _step(point, slacks)
            point = _Weighted.of(V, target, weights)
        except np.linalg.LinAlgError:
            break
        best = max(best, point, key=lambda p: p.bound / p.value)
    return best


def _step(point: _Weighted, slacks: Array) -> tuple[Array, Array]:
    weights, matrix = point.weights, point.hessian()
    matrix *= 2
    diagonal = np.einsum("ii->i", matrix)
    diagonal += slacks / weights + 1e-13 * diagonal
    factor = scipy.linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    # Newton on 1 / |G_i| = 1 rather than |G_i|^2 = 1: it is nearly linear in the weights.
    lengths = point.lengths
    pull = np.where(lengths > 1, 2 * lengths**2 * (lengths - 1), lengths**2 - 1)

    def move(products: Array | float) -> tuple[Array, Array, float]:
        d_weights = scipy.linalg.cho_solve(factor, pull + products / weights, check_finite=False)
        d_slacks = (products - slacks * d_weights) / weights - slacks
        shrinkage = max(-(d_weights / weights).min(), -(d_slacks / slacks).min())
        return d_weights, d_slacks, min(1.0, 0.99 / max(shrinkage, 0.5))

    mean = weights @ slacks / len(weights)
    d_weights, d_slacks, length = move(0.0)
    reached = (weights + length * d_weights) @ (slacks + length * d_slacks) / len(weights)
    # Complementarity must not outrun feasibility, or rows get stuck at zero.
    floor = min(mean, 0.01 * np.abs(weights * (1 - lengths**2 - slacks)).mean())
    d_weights, d_slacks, length = move(max(floor, mean * (reached / mean) ** 2))
    return weights + length * d_weights, slacks + length * d_slacks


def _with_few_rows(V: Array, target: Array, point: _Weighted, bound: float) -> _Weighted:
    """Zero the weights that are heading there, then leave ties, while the value holds."""
    allowed = point.value + max(point.value - bound, TARGET_GAP * point.value)

    def attempt(weights: Array) -> _Weighted | None:
        with suppress(np.linalg.LinAlgError):
            if (trial := _Weighted.of(V, target, weights)).value <= allowed:
                return trial
        return None

    slacks = np.maximum(1 - point.lengths**2, 1e-9)
    for sharpness in (1, 1e-3, 1e-6):
        idle = point.weights < sharpness * slacks * point.weights.mean()
        if (trimmed := attempt(np.where(idle, 0, point.weights))) is not None:
            break
    else:
        return point
    rows = np.flatnonzero(trimmed.weights)
    ties = _null_directions(trimmed.hessian(rows))
    if not ties.shape[1]:
        return trimmed
    weights = trimmed.weights.copy()
    tie_breaker = np.random.default_rng(0).uniform(1, 1.5, len(V))[rows]
    weights[rows] = walk_to_vertex(weights[rows], ties, tie_breaker)
    return attempt(weights) or trimmed


def _null_directions(hessian: Array) -> Array:
    scales = 1 / np.sqrt(hessian.diagonal())
    hessian *= np.outer(scales, scales)
    if scipy.linalg.lapack.dpstrf(hessian, tol=1e-12)[2] == len(hessian):
        return hessian[:, :0]
    values, vectors = np.linalg.eigh(hessian)
    return np.linalg.qr(vectors[:, values < 1e-12] * scales[:, None])[0]
