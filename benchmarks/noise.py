"""Limits on noise, at the default gap: the least 1-norm, and the fewest nonzeros or inputs."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import peers
import scipy.linalg
import scipy.sparse as sp
from common import Row, agree, in_own_process, main, ratio_row, reference, timed

import pyomo_ginv as ginv
from pyomo_ginv.linalg.arrays import Array

LIMIT = 1.1
# Three runs of 20 ms can all fall within one slow spell of the machine.
REPEATS = 10


def beside_conic_solvers(properties: str) -> Iterator[Row]:
    """Each solver directly, at its own tolerances; and through Pyomo, finished and checked."""
    A = reference("paper50_0.csv")
    solve = partial(ginv.sparse_inverse, A, properties, max_noise=LIMIT)
    ours, inverse = timed(solve, REPEATS)
    for solver in ("CLARABEL", "SCS"):
        theirs, value = min(
            peers.conic_limited(A, properties, LIMIT, solver) for _ in range(REPEATS)
        )
        agree(inverse.norm1, value, 2e-4)
        yield ratio_row(f"{properties}, 50x50", solver, ours, theirs)
        theirs, found = timed(partial(solve, solver=solver.lower()))
        agree(inverse.norm1, found.norm1, 2e-4)
        yield ratio_row(f"{properties}, 50x50", f"{solver} through Pyomo", ours, theirs)


def beside_no_limit(name: str, limits: tuple[float, ...], repeats: int) -> Iterator[Row]:
    A = reference(name)
    A = sp.csr_array(A) if name.endswith(".mtx") else A
    theirs, usual = timed(lambda: ginv.sparse_inverse(A), repeats)
    peer = f"no limit: noise {usual.noise:.3f}, {usual.nnz / usual.H.size:.1%} full"
    for limit in limits:
        ours, inverse = timed(partial(ginv.sparse_inverse, A, max_noise=limit), repeats)
        work = f"P123, {name}, {limit}: {inverse.status}, {inverse.nnz / inverse.H.size:.1%} full"
        yield ratio_row(work, peer, ours, theirs)


def estimation_problems() -> Iterator[tuple[str, Array, str, Array | None, float]]:
    """Yield a name, A, the properties, the covariance and the limit."""
    rng, months = np.random.default_rng(0), np.arange(120)
    S = np.vstack([np.kron(np.eye(count), np.ones(240 // count)) for count in (1, 6, 30, 240)])
    errors = rng.standard_normal((200, 240)) @ S.T + S.sum(1) ** 0.5 * rng.standard_normal(
        (200, 277)
    )
    sample = np.cov(errors.T)
    yield "hierarchy", S, "P14", 0.7 * sample + 0.3 * np.diag(sample.diagonal()), 1.01
    waves = [f(2 * np.pi * months / period) for period in (40, 17) for f in (np.sin, np.cos)]
    design = np.column_stack([np.eye(12)[months % 12], months / 120, (months / 120) ** 2, *waves])
    yield "seasonal design", design, "P14", scipy.linalg.toeplitz(0.7**months), 1.02
    spans = [[i <= c < i + k for c in range(100)] for k in (1, 2, 3, 4) for i in range(101 - k)]
    yield "intervals", np.array(spans, float), "P14", None, 1.005
    bins, edges = np.linspace(0, 1, 513), np.expm1(np.linspace(0, 2.5, 42)) / np.expm1(2.5)
    bank = np.array([np.interp(bins, edges[k : k + 3], [0, 1, 0]) for k in range(40)])
    yield "filter bank", bank, "P13", None, 1.02
    yield "paper50_0", reference("paper50_0.csv"), "P13", None, 1.02


def fewest_nonzeros() -> Iterator[Row]:
    """Columns: the problem; pruning; the least 1-norm, by us and by Clarabel; the P1 residual of
    the pseudoinverse's largest entries, as many as pruning keeps; pruning with each output limited.
    """
    for name, A, properties, W, limit in estimation_problems():
        solve = partial(ginv.sparse_inverse, A, properties, covariance=W)
        seconds, pruned = timed(partial(solve, objective="nnz", max_noise=limit), 3)
        ours, least = timed(partial(solve, max_noise=limit), 3)
        theirs, H = peers.conic_estimator(A, properties, W, limit)
        agree(least.norm1, float(np.abs(H).sum()), 2e-4)
        dense = solve(max_noise=1).H
        cut = np.zeros(dense.size)
        kept = np.argsort(-np.abs(dense), axis=None)[: pruned.nnz]
        cut[kept] = dense.flat[kept]
        by_output, each = timed(partial(solve, objective="nnz", max_output_noise=limit))
        yield (
            f"{name}, {A.shape[0]} x {A.shape[1]}, {properties}, {limit}",
            f"{pruned.nnz:,} in {seconds:.2g} s",
            f"{least.nnz:,} in {ours:.2g} s",
            f"{np.count_nonzero(np.abs(H) > 1e-6 * np.abs(H).max()):,} in {theirs:.2g} s",
            f"{ginv.check(A, cut.reshape(dense.shape)).residuals['P1']:.1%}",
            f"{each.nnz:,} in {by_output:.2g} s",
        )


def _large(objective: str) -> tuple[float, float]:
    A = np.random.default_rng(0).standard_normal((1000, 250))
    A, properties = (A.T, "P123") if objective == "rows" else (A, "P14")
    work = partial(ginv.sparse_inverse, A, properties, objective=objective, max_noise=LIMIT)
    seconds, inverse = timed(work)
    return seconds, inverse.nnz / A.size


def large_pruning() -> Iterator[Row]:
    """A dense 1,000 x 250 matrix. Columns: objective, share of nonzeros, time, peak memory."""
    for objective in ("l1", "nnz", "columns", "rows"):
        (seconds, share), peak = in_own_process(partial(_large, objective))
        yield objective, f"{share:.0%}", f"{seconds:.2g} s", f"{peak:.0f} MB"


def each_output() -> Iterator[Row]:
    """The least 1-norm with a limit on each output, beside Clarabel through Pyomo."""
    for properties in ("P14", "P13", "P123"):
        A = reference("paper50_0.csv")
        solve = partial(ginv.sparse_inverse, A, properties, max_output_noise=LIMIT)
        (ours, inverse), (theirs, found) = timed(solve, 3), timed(partial(solve, solver="clarabel"))
        agree(inverse.norm1, found.norm1, 2e-4)
        yield ratio_row(f"{properties}, each output", "Clarabel through Pyomo", ours, theirs)


if __name__ == "__main__":
    main(
        {
            "p123": partial(beside_conic_solvers, "P123"),
            "p13": partial(beside_conic_solvers, "P13"),
            "outputs": each_output,
            "pruning": fewest_nonzeros,
            "large": large_pruning,
            "dense": partial(beside_no_limit, "S5.csv", (LIMIT, 2), repeats=3),
            "sparse": partial(beside_no_limit, "real/scrs8.mtx", (LIMIT, 1.4, 2), repeats=1),
        }
    )
