"""Solver "ginv" on users' models, beside HiGHS through Pyomo. Reading the model is included."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import pyomo.environ as pyo
from common import Row, agree, in_own_process, main, reference, timed
from model_families import SIZES, plain
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError

import pyomo_ginv as ginv

TIME_LIMIT = 60
# A run that is shorter than this is repeated, and the best of three counts.
SHORT_SECONDS = 1.0
SOLVERS = {"ginv": ("ginv", {}), "default": ("highs", {}), "ipm": ("highs", {"solver": "ipm"})}


class Run(NamedTuple):
    """`optimum` is None if the solver reached the time limit."""

    seconds: float
    optimum: float | None
    megabytes: float


def solve_timed(model: Any, solver: str) -> tuple[float, float | None]:
    """Return the time of all the model's solves on one solver object, and their optima's sum."""
    name, options = SOLVERS[solver]
    same, seconds, total = pyo.SolverFactory(name), 0.0, 0.0
    solve = partial(same.solve, model, options=options, timelimit=TIME_LIMIT)
    for change in getattr(model, "changes", [lambda: None]):
        change()
        taken, results = timed(solve)
        if not pyo.check_optimal_termination(results):
            return taken, None
        seconds, total = seconds + taken, total + pyo.value(model.cost)
    return seconds, total


def best_time(family: Any, size: Any, solver: str) -> tuple[float, float | None]:
    solve_timed(plain([[1, 1]]), solver)  # loads the solver
    try:
        runs = [solve_timed(family(size), solver)]
    except NoFeasibleSolutionError:  # "highs" has no point at its time limit
        return TIME_LIMIT, None
    if runs[0][0] < SHORT_SECONDS:
        runs += [solve_timed(family(size), solver) for _ in range(2)]
    return min(runs)


def measure(family: Any, size: Any, solver: str) -> Run:
    found, megabytes = in_own_process(partial(best_time, family, size, solver))
    return Run(*found, megabytes)


def beside_highs(*families: Any) -> Iterator[Row]:
    """A ratio is HiGHS's time over ours. Memory is our peak over that of the default HiGHS."""
    yield "model", "size", "ginv", "HiGHS", "its interior point", "memory"
    ratios = []
    for family in families:
        for size in SIZES[family]:
            ours, *theirs = (measure(family, size, solver) for solver in SOLVERS)
            assert ours.optimum is not None
            cells = []
            for run in theirs:
                if run.optimum is not None:
                    agree(ours.optimum, run.optimum)
                at_least = "> " * (run.optimum is None)
                cells.append(f"{at_least}{run.seconds:.2g} s ({run.seconds / ours.seconds:.1f})")
            ratios.append(theirs[0].seconds / ours.seconds)
            memory = f"{ours.megabytes / theirs[0].megabytes:.1f}"
            yield family.__name__, size, f"{ours.seconds:.2g} s", *cells, memory
    yield (
        "geometric mean",
        f"{statistics.geometric_mean(ratios):.1f}",
        "worst",
        f"{min(ratios):.1f}",
    )


def paths() -> Iterator[Row]:
    A = reference("paper50_0.csv")
    m = plain(A, "P13")
    free = ginv.sparse_inverse(A).H
    m.side = pyo.Constraint(
        expr=pyo.quicksum(m.g.H[i, 0] for i in m.g.columns) >= free[:, 0].sum() + 0.1
    )
    for method in ("cutting-plane", "penalty-frobenius", "augmented-lagrangian"):
        bare, _ = timed(partial(ginv.tradeoff, A, method))
        composed, run = timed(partial(ginv.tradeoff, m, method, solver="native"))
        assert run.converged
        yield method, f"array {bare:.2f} s", f"model {composed:.2f} s", f"{composed / bare:.1f}x"


if __name__ == "__main__":
    main({"models": partial(beside_highs, *SIZES), "paths": paths})
