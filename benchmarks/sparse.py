"""Sparse matrices, beside the LP loop that a user would write: the faster of warm and cold."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from common import Row, agree, grid_incidence, in_own_process, main, ratio_row, reference, timed

import pyomo_ginv as ginv

NETLIB = ("scrs8", "shell", "25fv47")
# What the loop's user would round away.
NOISE = 1e-9


def matrix(name: str) -> Any:
    if name in NETLIB:
        return reference(f"real/{name}.mtx")
    rng, A = np.random.default_rng(0), np.zeros((300, 900))
    for j in range(900):
        A[rng.choice(300, 3, replace=False), j] = rng.standard_normal(3)
    return A


def loop(A: Any, warm: bool, give_up: float) -> Any:
    """None once it has taken longer than `give_up` seconds."""
    (m, n), both = A.shape, sp.csr_array(np.hstack([A, -A]))
    targets = np.eye(m) if np.linalg.matrix_rank(A) == m else A @ np.linalg.pinv(A, 1e-11)
    highs, H, rows = highspy.Highs(), np.zeros((n, m)), np.arange(m, dtype=np.int32)
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.addVars(2 * n, np.zeros(2 * n), np.full(2 * n, np.inf))
    highs.changeColsCost(2 * n, np.arange(2 * n, dtype=np.int32), np.ones(2 * n))
    highs.addRows(m, np.zeros(m), np.zeros(m), both.nnz, both.indptr, both.indices, both.data)
    for j, b in enumerate(targets.T):
        highs.changeRowsBounds(m, rows, b, b)
        if not warm:
            highs.clearSolver()
        highs.run()
        if highs.getRunTime() > give_up:
            return None
        x = np.array(highs.getSolution().col_value)
        H[:, j] = x[:n] - x[n:]
    return H


def p13(name: str) -> Iterator[Row]:
    A, repeats = matrix(name), 1 if name == "25fv47" else 3
    ours, inverse = timed(lambda: ginv.sparse_inverse(sp.csr_array(A), "P13"), repeats)
    cold, H = timed(partial(loop, A, False, np.inf), repeats if name == "random" else 1)
    warm, other = timed(partial(loop, A, True, cold), repeats)
    peer, theirs, H = ("cold", cold, H) if other is None or cold < warm else ("warm", warm, other)
    agree(inverse.norm1, np.abs(H).sum())
    counts = f"{inverse.nnz:,}", f"{np.count_nonzero(np.abs(H) > NOISE):,}"
    yield *ratio_row(f"P13, `{name}`", f"{peer} loop", ours, theirs), *counts
    if name in ("scrs8", "25fv47"):
        seconds, found = timed(lambda: ginv.sparse_inverse(A), repeats)
        yield f"P123, `{name}`", found.status, f"{seconds / ours:.2f} times P13's time"
        seconds, found = timed(lambda: ginv.sparse_inverse(A, "P13", objective="nnz"))
        fewer, dearer = found.nnz / inverse.nnz - 1, found.norm1 / inverse.norm1 - 1
        changes = f"{fewer:+.0%} nonzeros, {dearer:+.1%} 1-norm"
        yield f"nnz, `{name}`", changes, f"{seconds / ours:.1f} times P13's time"


def summing_matrix(leaves: int) -> Any:
    levels = [
        sp.kron(sp.eye(leaves // size), np.ones((1, size))) for size in (leaves, 1000, 100, 10, 1)
    ]
    return sp.csr_array(sp.vstack(levels))


def one_sided(name: str) -> Row:
    A, properties = (
        (summing_matrix(30_000), "P14") if name == "hierarchy" else (grid_incidence(70)[1:], "P13")
    )
    seconds, inverse = timed(lambda: ginv.sparse_inverse(A, properties))
    return (
        f"{properties}, {name}, {A.shape[0]:,} x {A.shape[1]:,}",
        inverse.status,
        f"{inverse.nnz:,}",
        f"{seconds:.1f} s",
    )


def never_dense() -> Iterator[Row]:
    for name in ("hierarchy", "grid"):
        row, peak = in_own_process(partial(one_sided, name))
        yield *row, f"{peak:.0f} MB"


def applying() -> Iterator[Row]:
    A = matrix("scrs8")
    sparse, B = sp.csr_array(A), np.random.default_rng(0).standard_normal((len(A), 1000))
    (inverting, inverse), (factoring, pinv) = (
        timed(lambda: ginv.sparse_inverse(A, "P13")),
        timed(lambda: np.linalg.pinv(A, 1e-11)),
    )
    least = np.linalg.norm(A @ (pinv @ B[:, 0]) - B[:, 0])
    tight = {"atol": 1e-12, "btol": 1e-12, "conlim": 0, "iter_lim": 10**6}
    ways = {
        "`solve`, P13": (inverting, inverse.solve),
        "`pinv @ b`": (factoring, pinv.__matmul__),
        "`lsqr`": (0.0, lambda b: scipy.sparse.linalg.lsqr(sparse, b, **tight)[0]),
    }
    for name, (setting_up, solve) in ways.items():
        one, x = timed(partial(solve, B[:, 0].copy()), 3 if "lsqr" in name else 50)
        agree(np.linalg.norm(A @ x - B[:, 0]), least, 1e-4)
        many = "-" if "lsqr" in name else f"{timed(partial(solve, B), 10)[0] * 1e3:.1f} ms"
        yield name, f"{setting_up:.2f} s", f"{one * 1e3:.2f} ms", many


if __name__ == "__main__":
    cases = {name: partial(p13, name) for name in (*NETLIB, "random")}
    main({**cases, "never_dense": never_dense, "applying": applying})
