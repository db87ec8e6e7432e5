"""The compact formulation beside the textbook one, through Pyomo and HiGHS, build included."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import pyomo.environ as pyo
from common import Row, agree, in_own_process, main, ratio_row, timed

import pyomo_ginv as ginv

TIME_LIMIT = 60


def build_and_solve(A: Any, formulation: str) -> float | None:
    model = pyo.ConcreteModel()
    model.g = ginv.GeneralizedInverse(A=A, properties="P123", formulation=formulation)
    model.cost = pyo.Objective(expr=model.g.norm1)
    results = pyo.SolverFactory("highs").solve(model, load_solutions=False, timelimit=TIME_LIMIT)
    if not pyo.check_optimal_termination(results):
        return None
    model.solutions.load_from(results)
    return float(abs(model.g.value()).sum())


def measure(seed: int, formulation: str, repeats: int) -> tuple[float, float | None]:
    build_and_solve([[1, 1], [1, 1]], formulation)  # loads the solver
    A = ginv.random_matrix(30, 30, rank=15, seed=seed)
    return timed(partial(build_and_solve, A, formulation), repeats)


def p123() -> Iterator[Row]:
    for seed in range(3):
        # Separate processes: a textbook model leaves a heap that slows down whatever follows.
        (compact, value), _ = in_own_process(partial(measure, seed, "compact", 3))
        (textbook, other), _ = in_own_process(partial(measure, seed, "textbook", 1))
        if other is not None:
            agree(value, other)
        peer = "textbook" if other is not None else "textbook, which ended without an answer"
        yield ratio_row(f"compact P123, 30x30, seed {seed}", peer, compact, textbook)


if __name__ == "__main__":
    main({"p123": p123})
