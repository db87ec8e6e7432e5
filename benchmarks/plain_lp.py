"""The least 1-norm as one scaled LP in HiGHS, written without this package."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np
import scipy.linalg
import scipy.sparse as sp

# After scaling: a smaller pivot shows a dependent row, and a smaller entry of H is a zero.
RANK_TOLERANCE, ZERO = 1e-10, 1e-9
SCALING_ROUNDS = 4
# HiGHS would not even have read a larger LP by the time cap.
MOST_COEFFICIENTS = 2e7


def solve(A: np.ndarray, properties: str, costs: Any, bounds: Any, seconds: float) -> Any:
    """Return the optimal H, or None if HiGHS has none after so many seconds."""
    costs, lower, upper = (np.broadcast_to(each, A.T.shape) for each in (costs, *bounds))
    if properties in ("P14", "P124"):
        H = solve(A.T, properties.replace("4", "3"), costs.T, (lower.T, upper.T), seconds)
        return None if H is None else H.T
    equations = _equations(A, properties)
    if sum(left.nnz * right.nnz for left, right, _ in equations) > MOST_COEFFICIENTS:
        return None
    matrix = sp.vstack([sp.kron(left, right.T, "csr") for left, right, _ in equations], "csr")
    rows, columns = _scaling(matrix)
    matrix = sp.diags_array(rows) @ matrix @ sp.diags_array(columns)
    b = rows * np.concatenate([values.ravel() for *_, values in equations])
    costs, lower, upper = costs.ravel() * columns, lower.ravel() / columns, upper.ravel() / columns

    lp, both = highspy.HighsLp(), sp.hstack([matrix, -matrix], "csc")
    lp.num_row_, lp.num_col_ = both.shape
    lp.col_cost_ = np.tile(costs / np.median(costs), 2)
    lp.col_lower_, lp.col_upper_ = np.r_[lower, -upper].clip(0), np.r_[upper, -lower].clip(0)
    lp.row_lower_ = lp.row_upper_ = b
    lp.a_matrix_.start_, lp.a_matrix_.index_ = both.indptr, both.indices
    lp.a_matrix_.value_ = both.data
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("time_limit", seconds)
    highs.passModel(lp)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    x = np.subtract(*np.reshape(highs.getSolution().col_value, (2, -1)))
    return (columns * x * (np.abs(x) > ZERO)).reshape(A.T.shape)


def _equations(A: np.ndarray, properties: str) -> list[tuple[Any, Any, np.ndarray]]:
    """Return independent equations left @ H @ right = values, in A's own rows and columns."""
    (m, n), (of_rows, of_columns) = A.shape, _scaling(sp.csr_array(A))
    scaled = of_rows[:, None] * A * of_columns
    rows, columns = _independent_columns(scaled.T), _independent_columns(scaled)
    free = sp.eye_array(n, format="csr")[np.setdiff1d(np.arange(n), columns)]
    own_rows, own_columns = sp.csr_array(A[rows]), sp.csr_array(A[:, columns])
    if properties == "P1":
        return [(own_rows, own_columns, A[np.ix_(rows, columns)])]
    equations = [(own_rows, sp.eye_array(m), _projector(A[:, columns])[rows])]
    if properties == "P134":
        equations.append((free, own_columns, free @ _projector(A[rows].T)[:, columns]))
    if properties == "P123":
        others = np.setdiff1d(np.arange(m), rows)
        null = np.eye(m)[:, others]
        core = scaled[:, columns]
        null[rows] = -np.linalg.solve(core[rows].T, core[others].T)
        null = sp.csr_array(null * (np.abs(null) > RANK_TOLERANCE) * of_rows[:, None])
        equations.append((free, null, np.zeros((free.shape[0], len(others)))))
    return equations


def _independent_columns(A: np.ndarray) -> np.ndarray:
    R, order = scipy.linalg.qr(A, mode="r", pivoting=True)
    pivots = np.abs(R.diagonal())
    return np.sort(order[: (pivots > RANK_TOLERANCE * pivots[0]).sum()])


def _projector(columns: np.ndarray) -> np.ndarray:
    Q = scipy.linalg.qr(columns, mode="economic", pivoting=True)[0]
    return (projector := Q @ Q.T) * (np.abs(projector) > 1e-14)


def _scaling(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return factors for the rows and the columns that bring their largest entries near 1."""
    matrix, scales = abs(matrix), [np.ones(count) for count in matrix.shape]
    for _ in range(SCALING_ROUNDS):
        peaks = (matrix.max(axis=axis).toarray().ravel() for axis in (1, 0))
        rows, columns = (np.where(each > 0, each, 1) ** -0.5 for each in peaks)
        matrix = sp.diags_array(rows) @ matrix @ sp.diags_array(columns)
        scales = [scales[0] * rows, scales[1] * columns]
    return scales[0], scales[1]
