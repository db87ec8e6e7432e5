"""The subspace method's frontier beside the cutting planes'."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import peers
import pyomo.environ as pyo
from common import Row, main, ratio_row, reference, timed

import pyomo_ginv as ginv
from pyomo_ginv.parallel import in_order
from pyomo_ginv.study.tables import least, price

METHODS = ("subspace", "cutting-plane", "cutting-plane-random")


def points(run: ginv.Tradeoff) -> list[dict[str, Any]]:
    return [{"rank": iterate.rank, "norm1": iterate.norm1} for iterate in run.iterates]


def one_matrix(seed: int) -> dict[str, Any]:
    A = ginv.random_matrix(50, 50, rank=25, seed=seed)
    runs = [points(ginv.tradeoff(A, method)) for method in METHODS]
    ours = runs[0]
    top, bottom = ours[0], ours[-1]
    ranks = range(bottom["rank"], top["rank"] + 1)
    return {
        "prices": [price(run, top, bottom) for run in runs],
        "excess": max(
            least(ours, k, "norm1") - least(runs[1] + runs[2], k, "norm1") for k in ranks
        ),
        "complete": [point["rank"] for point in ours] == list(ranks)[::-1],
    }


def on_every_matrix(work: Any) -> list[Any]:
    with ProcessPoolExecutor() as pool:
        return list(in_order(pool, [partial(work, seed) for seed in range(20)]))


def generated() -> Iterator[Row]:
    results = on_every_matrix(one_matrix)
    for method, prices in zip(METHODS, np.array([r["prices"] for r in results]).T, strict=True):
        yield method, f"mean price {prices.mean():.3f}", f"{prices.min():.3f} to {prices.max():.3f}"
    yield "most by which subspace is worse at any rank", f"{max(r['excess'] for r in results):.1e}"
    yield "matrices with an inverse for every rank", sum(r["complete"] for r in results)


def both_times(seed: int) -> tuple[float, float]:
    A = ginv.random_matrix(50, 50, rank=25, seed=seed)
    return timed(lambda: ginv.tradeoff(A))[0], timed(lambda: peers.highs_cutting_plane(A))[0]


def times() -> Iterator[Row]:
    ours, theirs = np.array(on_every_matrix(both_times)).T
    yield ratio_row("whole frontier", "one cutting plane on highspy", ours.mean(), theirs.mean())
    yield "least ratio on one matrix", f"{(theirs / ours).min():.1f}x"


def on_a_model() -> Iterator[Row]:
    prices = []
    for number in range(3):
        model = pyo.ConcreteModel()
        model.g = ginv.GeneralizedInverse(A=reference(f"paper50_{number}.csv"), properties="P13")
        model.cost = pyo.Objective(expr=model.g.norm1)
        seconds, run = timed(partial(ginv.tradeoff, model, solver="highs"))
        found = points(run)
        prices.append(price(found, found[0], found[-1]))
        yield (
            f"paper50_{number} as a model, on highs",
            f"price {prices[-1]:.3f}",
            f"{seconds:.0f} s",
        )
    yield "mean", f"price {np.mean(prices):.3f}"


def real() -> Iterator[Row]:
    for name, ranks in (("karate.mtx", None), ("S1.csv", None), ("S2.csv", [50, 60, 70, 80, 90])):
        seconds, run = timed(partial(ginv.tradeoff, reference(name), ranks=ranks))
        first, last = run.iterates[0], run.iterates[-1]
        ends = [f"{end.norm1:.2f} at rank {end.rank}" for end in (first, last)]
        yield name, f"{len(run.iterates)} ranks", *ends, f"{seconds:.1f} s"


if __name__ == "__main__":
    main({"generated": generated, "times": times, "model": on_a_model, "real": real})
