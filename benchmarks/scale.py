"""Large problems. Columns: work, time, time as a ratio, proved gap, peak memory."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from common import Row, in_own_process, main, timed

import pyomo_ginv as ginv


def one_hot_design(rows: int) -> Any:
    rng = np.random.default_rng(0)
    factors = [np.eye(13)[rng.integers(13, size=rows)] for _ in range(3)]
    return np.hstack([np.ones((rows, 1)), *factors])


def solve(make: Any, **options: Any) -> tuple[float, str]:
    A = make()
    seconds, inverse = timed(lambda: ginv.sparse_inverse(A, **options))
    return seconds, "-" if inverse.gap is None else f"{inverse.gap:.0e}"


def beside_svd(m: int, n: int, runs: dict[str, dict[str, Any]]) -> Iterator[Row]:
    make = partial(ginv.random_matrix, m, n, n // 2, seed=0)
    svd, _ = timed(partial(np.linalg.svd, make(), full_matrices=False))
    for name, options in runs.items():
        (seconds, gap), peak = in_own_process(partial(solve, make, **options))
        work = f"{name}, {m}x{n}, rank {n // 2}"
        yield work, f"{seconds:.1f} s", f"{seconds / svd:.1f} SVDs", gap, f"{peak:.0f} MB"


def tall() -> Iterator[Row]:
    first = None
    for rows in (5_000, 50_000):
        (seconds, gap), peak = in_own_process(
            partial(solve, partial(one_hot_design, rows), gap=1e-3)
        )
        first = first or seconds
        work = f"P123, one-hot {rows}x40"
        yield work, f"{seconds:.1f} s", f"{seconds / first:.1f} x the first", gap, f"{peak:.0f} MB"


if __name__ == "__main__":
    row_sparse = {name: {"objective": name} for name in ("l21", "rows")}
    main(
        {
            "p123": partial(beside_svd, 1000, 500, {"P123": {"gap": 1e-3}}),
            "tall": tall,
            "rows": partial(beside_svd, 5000, 2500, row_sparse),
            "largest": partial(beside_svd, 5000, 2500, {"P123": {"gap": 1e-3}}),
        }
    )
