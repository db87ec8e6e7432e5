"""The same problems on general solvers and by the published method, as efficiently as we know."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import highspy
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pyomo_ginv.factor.dense import factorize
from pyomo_ginv.io.arguments import violated_cuts
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.cuts import Cut, independent_cuts, projector_columns
from pyomo_ginv.linalg.subspace import echelon

# The published settings of `published_splitting`.
THRESHOLD, ABSOLUTE_STEP, RELATIVE_STEP = 1e-2, 1e-5, 1e-3


class CompactLP:
    """P13 in echelon form, straight on highspy. The columns are H+ and H-, row by row."""

    def __init__(self, A: Array, algorithm: str = "simplex") -> None:
        self.factors = factorize(A).scaled()
        self.m, self.n = A.shape
        self.size = A.size
        self.highs = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        self.highs.setOptionValue("solver", algorithm)
        self.add_columns(2 * self.size, cost=1.0)
        self.left = echelon(self.factors.V)
        values = self.left.rows @ self.factors.scaled_pinv
        self.add_rows_on_H(sp.kron(self.left.rows, sp.eye(self.m), "csr"), values.ravel())

    def add_columns(self, count: int, cost: float, lower: float = 0.0) -> Array:
        first = self.highs.getNumCol()
        self.highs.addVars(count, np.full(count, lower), np.full(count, np.inf))
        columns = np.arange(first, first + count, dtype=np.int32)
        self.highs.changeColsCost(count, columns, np.full(count, cost))
        return columns

    def add_rows_on_H(self, on_H: Any, values: Any = 0.0, on_rest: Any = None) -> None:
        rows = sp.hstack([on_H, -on_H] + ([] if on_rest is None else [on_rest]), "csr")
        rows.eliminate_zeros()
        values = np.broadcast_to(values, rows.shape[0]).copy()
        self.highs.addRows(
            len(values), values, values, rows.nnz, rows.indptr, rows.indices, rows.data
        )

    def solve(self) -> Array:
        self.highs.run()
        if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(f"HiGHS ended with {self.highs.getModelStatus()}")
        x = np.array(self.highs.getSolution().col_value)
        return (x[: self.size] - x[self.size : 2 * self.size]).reshape(self.n, self.m)

    def is_reflexive(self, H: Array) -> bool:
        return bool(np.abs(self.factors.p2_violation(H)).max() <= 1e-6)


def highs_p123(A: Array, algorithm: str) -> float:
    lp = CompactLP(A, algorithm)
    right = echelon(lp.factors.U)
    null = np.eye(lp.m)[right.others]
    null[:, right.pivots] = -right.rows[:, right.others].T
    lp.add_rows_on_H(sp.kron(np.eye(lp.n)[lp.left.others], null, "csr"))
    return float(np.abs(lp.solve()).sum())


def highs_cutting_plane(A: Array) -> float:
    lp = CompactLP(A)
    cuts: list[Cut] = []
    while not lp.is_reflexive(H := lp.solve()):
        new = violated_cuts(lp.factors, H, None, "columns", 1e-6, cuts)
        if not new:
            break
        new = independent_cuts(lp.factors, cuts, new) or new
        rows = np.zeros((len(new), lp.n, lp.m))
        for at, (i, j) in enumerate(new):
            rows[at, i] = projector_columns(lp.factors.U, [j])[:, 0]
        lp.add_rows_on_H(sp.csr_matrix(rows.reshape(len(new), -1)))
        cuts += new
    return float(np.abs(H).sum())


def highs_penalty_l1(A: Array) -> float:
    lp = CompactLP(A)
    slacks = lp.add_columns(2 * lp.size, cost=0.0)
    projector = projector_columns(lp.factors.U, np.arange(lp.m))
    identity = sp.eye(lp.size)
    lp.add_rows_on_H(sp.kron(sp.eye(lp.n), projector, "csr"), 0.0, sp.hstack([-identity, identity]))
    mu = 0.01
    while True:
        lp.highs.changeColsCost(len(slacks), slacks, np.full(len(slacks), mu))
        if lp.is_reflexive(H := lp.solve()):
            return float(np.abs(H).sum())
        mu *= 1.15


def conic_subproblem(
    A: Array,
    solver: str,
    squared: float = 0,
    nuclear: float = 0,
    multipliers: Any = None,
    **options: Any,
) -> tuple[float, float]:
    """Return the solver's own time, without CVXPY's, and the optimal value."""
    factors = factorize(A).scaled()
    left, null = echelon(factors.V), factors.left_null_space.basis
    H = cp.Variable(A.T.shape)
    cost = cp.sum(cp.abs(H))
    if squared:
        cost += squared * cp.sum_squares(H @ null)
    if nuclear:
        cost += nuclear * cp.normNuc(H)
    if multipliers is not None:
        cost += cp.sum(cp.multiply(factors.p2_violation(multipliers), H))
    rows = sp.csr_matrix(left.rows)
    problem = cp.Problem(cp.Minimize(cost), [rows @ H == rows @ factors.scaled_pinv])
    problem.solve(solver=solver, **options)
    return problem.solver_stats.solve_time, float(problem.value)


def conic_limited(A: Array, properties: str, max_noise: float, solver: str) -> tuple[float, float]:
    """P13 or P123 within a limit on noise: the solver's own time, and the optimal value."""
    factors = factorize(A)
    left, least = echelon(factors.V), factors.scaled_pinv
    H, rows = cp.Variable(A.T.shape), sp.csr_matrix(left.rows)
    limits = [rows @ H == rows @ least, cp.norm(H, "fro") <= max_noise * np.linalg.norm(least)]
    if properties == "P123":
        null = sp.csr_matrix(echelon(factors.left_null_space.basis).rows.T)
        limits.append(H[left.others] @ null == 0)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(H))), limits)
    problem.solve(solver=solver)
    return problem.solver_stats.solve_time, float(problem.value / factors.scale)


def clarabel_l21(A: Array) -> tuple[float, float]:
    factors = factorize(A)
    left = echelon(factors.V)
    X = cp.Variable(factors.V.shape)
    target = left.rows @ (factors.V / factors.s / factors.scale)
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.norm(X, axis=1))), [sp.csr_matrix(left.rows) @ X == target]
    )
    problem.solve(solver="CLARABEL")
    return problem.solver_stats.solve_time, float(problem.value)


def published_matrix(m: int, n: int, seed: int = 0) -> Array:
    """[B, B G] of rank 3n/4, with B 10% full and uniform, and G normal: arXiv:2509.04264."""
    rng, rank = np.random.default_rng(seed), 3 * n // 4
    B = rng.random((m, rank)) * (rng.random((m, rank)) < 0.1)
    return np.hstack([B, B @ rng.standard_normal((rank, n - rank))])


def published_splitting(A: Array, *, symmetric: bool = False) -> Array:
    """P123, or a symmetric P1, by the Douglas-Rachford splitting of Machado, Fampa and Lee.

    It has the start, threshold and stopping rule of arXiv:2509.04264 and 2605.26318, in float64. It
    projects with the thinner factor of each side, and makes no array that it can do without.
    """
    pinv, along = _symmetric_set(A) if symmetric else _reflexive_set(A)
    state, enough = pinv.copy(), None
    sparse, reflected = np.empty_like(pinv), np.empty_like(pinv)
    while True:
        np.clip(state, -THRESHOLD, THRESHOLD, out=reflected)
        np.subtract(state, reflected, out=sparse)
        np.subtract(sparse, reflected, out=reflected)
        H = along(reflected)
        H += pinv
        move = np.subtract(H, sparse, out=sparse)
        state += move
        length = np.linalg.norm(move)
        enough = enough or ABSOLUTE_STEP + RELATIVE_STEP * length
        if length <= enough:
            return H


def _thin_svd(A: Array, *, symmetric: bool = False) -> tuple[Array, Array, Array, Array]:
    """The pseudoinverse, and bases of the range, the row space and the null space of a tall A."""
    U, s, Vt = np.linalg.svd(A, full_matrices=False, hermitian=symmetric)
    r = np.count_nonzero(s > s[0] * max(A.shape) * np.finfo(float).eps)
    U, V, N = (np.ascontiguousarray(part) for part in (U[:, :r], Vt[:r].T, Vt[r:].T))
    return (V / s[:r]) @ U.T, U, V, N


def _reflexive_set(A: Array) -> tuple[Array, Callable[[Array], Array]]:
    pinv, U, V, N = _thin_svd(A)

    def along(X: Array) -> Array:
        if N.shape[1] <= V.shape[1]:
            return N @ (((N.T @ X) @ U) @ U.T)
        inside = X @ U
        return (inside - V @ (V.T @ inside)) @ U.T

    return pinv, along


def _symmetric_set(A: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Its iterates stay symmetric, so X need not be made so."""
    pinv, _, V, N = _thin_svd(A, symmetric=True)

    def along(X: Array) -> Array:
        if N.shape[1] > V.shape[1]:
            half = X - V @ ((V.T @ X) @ V) @ V.T
            return (half + half.T) / 2
        side = X @ N
        half = (side - N @ (N.T @ side) / 2) @ N.T
        return half + half.T

    return (pinv + pinv.T) / 2, along


def conic_estimator(
    A: Array, properties: str, W: Array | None, limit: float
) -> tuple[float, Array]:
    """Return Clarabel's own time for the least 1-norm of P13 or P14 within a limit on noise, and H.

    Only P14 may have a covariance. It is then written in a basis that makes the limit a ball.
    """
    B = A if properties == "P14" else A.T
    if W is None:
        least, H = np.linalg.pinv(B, 1e-10), cp.Variable(B.T.shape)
        basis = scipy.linalg.orth(B, 1e-10)
        spanning = sp.csr_array(B if basis.shape == B.shape else echelon(basis).rows.T)
        rows = [
            H @ spanning == least @ spanning,
            cp.norm(H - least, "fro") <= (limit**2 - 1) ** 0.5 * np.linalg.norm(least),
        ]
    else:
        whitener = np.linalg.inv(np.linalg.cholesky(W))
        least, null = np.linalg.pinv(whitener @ B), scipy.linalg.null_space((whitener @ B).T)
        Z = cp.Variable((B.shape[1], null.shape[1]))
        H = least @ whitener + Z @ (null.T @ whitener)
        rows = [cp.norm(Z, "fro") <= (limit**2 - 1) ** 0.5 * np.linalg.norm(least)]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(H))), rows)
    problem.solve("CLARABEL")
    return problem.solver_stats.solve_time, H.value if properties == "P14" else H.value.T
