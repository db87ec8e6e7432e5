"""The subspace method's frontier beside the cutting planes'."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from common import Row, main, reference, timed

import pyomo_ginv as ginv
from pyomo_ginv.runtime.parallel import run_in_order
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
        return list(run_in_order(pool, [partial(work, seed) for seed in range(20)]))


def generated() -> Iterator[Row]:
    results = on_every_matrix(one_matrix)
    for method, prices in zip(METHODS, np.array([r["prices"] for r in results]).T, strict=True):
        yield method, f"mean price {prices.mean():.3f}", f"{prices.min():.3f} to {prices.max():.3f}"
    yield "most by which subspace is worse at any rank", f"{max(r['excess'] for r in results):.1e}"
    yield "matrices with an inverse for every rank", sum(r["complete"] for r in results)


def on_a_model() -> Iterator[Row]:
    prices = []
    for number in range(3):
        model = pyo.ConcreteModel()
        model.g = ginv.GeneralizedInverse(A=reference(f"paper50_{number}.csv"), properties="P13")
        model.cost = pyo.Objective(expr=model.g.norm1)
        seconds, run = timed(partial(ginv.tradeoff, model))
        found = points(run)
        prices.append(price(found, found[0], found[-1]))
        yield (
            f"paper50_{number} as a model",
            f"price {prices[-1]:.3f}",
            f"{seconds:.0f} s",
        )
    yield "mean", f"price {np.mean(prices):.3f}"


if __name__ == "__main__":
    main({"generated": generated, "model": on_a_model})
