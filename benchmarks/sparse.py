"""Sparse matrices, beside the LP loop that a user would write: the faster of warm and cold.

The loop is given its right-hand sides, the columns of A pinv(A), free of charge.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
import threadpoolctl
from common import Row, agree, in_own_process, main, ratio_row, reference, timed

import pyomo_ginv as ginv

NAMED = ("scrs8", "shell", "25fv47", "perold", "greenbea", "iJO1366")
SLOW = ("25fv47", "greenbea", "iJO1366")
# What the loop's user would round away.
NOISE = 1e-9


def matrix(name: str) -> Any:
    if name in NAMED:
        return reference(f"real/{name}.mtx")
    rng, A = np.random.default_rng(0), np.zeros((300, 900))
    for j in range(900):
        A[rng.choice(300, 3, replace=False), j] = rng.standard_normal(3)
    return A


def loop(A: Any, targets: Any, warm: bool, give_up: float) -> Any:
    """None once it has taken longer than `give_up` seconds."""
    (m, n), both = A.shape, sp.csr_array(np.hstack([A, -A]))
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


def right_hand_sides(A: Any) -> Any:
    U, s, _ = np.linalg.svd(A / np.abs(A).max(axis=0).clip(1e-300), full_matrices=False)
    targets = (U := U[:, s > 1e-11 * s[0]]) @ U.T
    return targets * (np.abs(targets) > 1e-11)


def measured(
    A: Any, *properties: str, repeats: int = 1, on_one_core: bool = False, **options: Any
) -> dict[str, Any]:
    if on_one_core:  # as the loop is; only Linux can be told so
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
        threadpoolctl.threadpool_limits(1)
    seconds, found = timed(lambda: ginv.sparse_inverse(A, *properties, **options), repeats)
    return {"seconds": seconds, "status": found.status, "norm1": found.norm1, "nnz": found.nnz}


def ours(A: Any, *properties: str, **options: Any) -> SimpleNamespace:
    """In a process of its own, so that its peak memory is known."""
    found, peak = in_own_process(partial(measured, sp.csr_array(A), *properties, **options))
    return SimpleNamespace(**found, cost=f"{found['seconds']:.3g} s, {peak:.0f} MB")


def p13(name: str) -> Iterator[Row]:
    A, repeats = matrix(name), 1 if name in SLOW else 3
    first, looped = ours(A, "P13", repeats=repeats), partial(loop, A, right_hand_sides(A))
    cold, H = timed(partial(looped, False, np.inf))
    warm, other = timed(partial(looped, True, cold), repeats)
    peer, theirs, H = ("cold", cold, H) if other is None or cold < warm else ("warm", warm, other)
    agree(first.norm1, np.abs(H).sum(), 1e-5)
    counts = f"{first.nnz:,}", f"{np.count_nonzero(np.abs(H) > NOISE):,}"
    yield *ratio_row(f"P13, `{name}`", f"{peer} loop", first.seconds, theirs), *counts, first.cost
    if hasattr(os, "sched_setaffinity"):
        alone = ours(A, "P13", repeats=repeats, on_one_core=True)
        yield ratio_row(f"P13 on one core, `{name}`", f"{peer} loop", alone.seconds, theirs)
    others = {"P123": {}} if name in ("scrs8", "25fv47", "greenbea", "iJO1366") else {}
    if others:
        objective = "nnz" if name in ("scrs8", "25fv47") else "rows"
        others[objective] = {"objective": objective, "properties": "P13"}
    for work, options in others.items():
        found = ours(A, **options)
        fewer, dearer = found.nnz / first.nnz - 1, found.norm1 / first.norm1 - 1
        changes = f"{fewer:+.0%} nonzeros, {dearer:+.1%} 1-norm"
        ratio = f"{found.seconds / first.seconds:.2f} times P13's time"
        yield f"{work}, `{name}`", found.status, changes, ratio, found.cost


def singular(kind: str, count: int) -> Any:
    rng = np.random.default_rng(0)
    if kind == "diagonal":
        return sp.diags_array(np.r_[0, 0, 1.0 + np.arange(count - 2) % 9])
    if kind == "5 x 6 blocks":
        return sp.block_diag(
            rng.standard_normal((count, 5, 3)) @ rng.standard_normal((count, 3, 6))
        )
    # One component: a path of nodes, of which every fifth has a source; and ten repeated rows.
    each = sp.eye_array(count, format="csc")
    A = sp.hstack([each[:, 1:] - each[:, :-1], each[:, ::5]], "csr")
    return sp.vstack([A, A[:: count // 10]])


def scaling() -> Iterator[Row]:
    for kind, count in (("diagonal", 100_000), ("5 x 6 blocks", 3000), ("chain", 1000)):
        small, large = (ours(singular(kind, size)) for size in (count, 10 * count))
        growth = f"{large.seconds / small.seconds:.0f} times the time"
        yield f"{kind}, {count:,}", small.status, small.cost, f"ten times: {large.cost}", growth


def summing_matrix(leaves: int) -> Any:
    levels = [
        sp.kron(sp.eye(leaves // size), np.ones((1, size))) for size in (leaves, 1000, 100, 10, 1)
    ]
    return sp.csr_array(sp.vstack(levels))


def full_rank() -> Iterator[Row]:
    found = ours(A := summing_matrix(30_000), "P14")
    yield (
        f"P14, hierarchy, {A.shape[0]:,} x {A.shape[1]:,}",
        found.status,
        f"{found.nnz:,}",
        found.cost,
    )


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
    cases = {name: partial(p13, name) for name in (*NAMED, "random")}
    main({**cases, **{it.__name__: it for it in (scaling, full_rank, applying)}})
