"""The same problems on general solvers, as efficiently as we know how to pose them."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_ginv.factor.dense import factorize
from pyomo_ginv.io.arguments import violated_cuts
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.cuts import Cut, independent_cuts, projector_columns
from pyomo_ginv.linalg.subspace import echelon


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


def published_admm(A: Array, rho: float = 3.0, tolerance: float = 1e-4) -> Array:
    """ADMM for P123 with the start, step and stopping rule of Ponte, Fampa, Lee and Xu
    (arXiv:2401.17540), in float64. Its products are associated in the cheapest order."""
    factors = factorize(A)
    U, V2 = factors.U, factors.null_space.basis
    pinv = factors.scaled_pinv / factors.scale
    dual = factors.V @ U.T
    dual /= rho * np.abs(dual).max()
    sparse, pinv_size = pinv + dual, np.linalg.norm(pinv)
    sparse_inside, dual_inside = V2.T @ sparse @ U, V2.T @ dual @ U
    while True:
        Z = sparse_inside - dual_inside
        H = pinv + V2 @ Z @ U.T
        shifted = H + dual
        dual = np.clip(shifted, -1 / rho, 1 / rho)
        sparse = shifted - dual
        before, sparse_inside = sparse_inside, V2.T @ sparse @ U
        dual_inside += Z - sparse_inside
        scale = max(np.linalg.norm(sparse), np.linalg.norm(Z), pinv_size)
        primal_done = np.linalg.norm(H - sparse) <= tolerance * (np.sqrt(H.size) + scale)
        allowed = tolerance * (np.sqrt(Z.size) + rho * np.linalg.norm(dual_inside))
        if primal_done and rho * np.linalg.norm(sparse_inside - before) <= allowed:
            return H
