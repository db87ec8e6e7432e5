"""How long the frontier takes, on the release and today."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import Row, main, reference, timed
from release import both, call

import pyomo_ginv as ginv

SEEDS = 5


def traced(A: Any) -> list[float]:
    """Seconds, price, mean nonzeros, and the number of ranks."""
    seconds, run = timed(lambda: ginv.tradeoff(A))
    ranks, norms = np.array([(it.rank, it.norm1) for it in run.iterates]).T
    assert run.converged and (np.diff(ranks) == -1).all()
    price = (norms[1:-1].mean() - norms[0]) / (norms[-1] - norms[0] or 1) if len(norms) > 2 else 0
    return [seconds, price, np.mean([it.nnz for it in run.iterates]), len(ranks)]


def generated(size: int, count: int) -> list[float]:
    matrices = (ginv.random_matrix(size, size, rank=size // 2, seed=seed) for seed in range(count))
    return list(np.mean([traced(A) for A in matrices], axis=0))


@functools.cache
def released_50() -> list[float]:
    return call(generated, 50, SEEDS, released=True)


def size_50() -> Iterator[Row]:
    then, now = released_50(), generated(50, SEEDS)
    times = f"{then[0]:.1f} / {now[0]:.2f} s, {then[0] / now[0]:.1f}x"
    yield (
        "50 x 50",
        times,
        f"price {then[1]:.3f} / {now[1]:.3f}",
        f"{now[2] / then[2] - 1:+.1%} nonzeros",
    )


def beside_50(name: str, now: list[float]) -> Row:
    share = now[0] / released_50()[0]
    return name, f"{now[3]:.0f} ranks", f"{now[0]:.2f} s, {share:.2f} of the release's 50 x 50"


def size_100() -> Iterator[Row]:
    now = generated(100, 2)
    yield *beside_50("100 x 100", now), f"price {now[1]:.3f}"


def graphs() -> Iterator[Row]:
    for name in ("wheel_4_1", "GD99_b", "ch4-4-b2"):
        yield beside_50(name, traced(reference(f"real/{name}.mat")))


def one_rank() -> list[float]:
    A = reference("S5.csv")
    seconds, inverse = timed(lambda: ginv.sparse_inverse(A, max_rank=160))
    return [seconds, inverse.norm1, inverse.nnz]


def max_rank() -> Iterator[Row]:
    reference("S5.csv")
    then, now = both(one_rank)
    times = f"{then[0]:.1f} / {now[0]:.1f} s, {then[0] / now[0]:.1f}x"
    yield (
        "`max_rank=160`, S5",
        times,
        f"1-norm {then[1]:.1f} / {now[1]:.1f}",
        f"{then[2]:,} / {now[2]:,} nonzeros",
    )


def tall() -> Iterator[Row]:
    times = []
    for m in (600, 6000):
        rng = np.random.default_rng(0)
        factors = [np.eye(levels)[rng.integers(0, levels, m)] for levels in (3, 2)]
        times.append(traced(np.column_stack([np.ones(m), *factors, rng.uniform(1, 5, m)]))[0])
    yield (
        "dummy design, 600 and 6,000 rows",
        f"{times[0]:.2f} and {times[1]:.2f} s, {times[1] / times[0]:.1f}x",
    )


if __name__ == "__main__":
    main({case.__name__: case for case in (size_50, size_100, graphs, max_rank, tall)})
