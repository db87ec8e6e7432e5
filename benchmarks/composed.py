"""Solver "ginv" on models with side constraints, beside HiGHS. Reading the model is included."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from common import Row, agree, main, ratio_row, reference, timed

import pyomo_ginv as ginv


def plain(A: Any, properties: str) -> Any:
    m = pyo.ConcreteModel()
    m.g = ginv.GeneralizedInverse(A=A, properties=properties)
    m.cost = pyo.Objective(expr=m.g.norm1)
    return m


def caps(m: Any, A: Any) -> None:
    cap = np.abs(np.linalg.pinv(A, 1e-11)).max()
    m.caps = pyo.Constraint(m.g.H.index_set(), rule=lambda m, i, j: (-cap, m.g.H[i, j], cap))


def saturation(m: Any, A: Any) -> None:
    demands = np.random.default_rng(0).standard_normal((5, len(A))).tolist()
    m.t, m.limits = pyo.Var(), pyo.ConstraintList()
    for demand in demands:
        for i in m.g.columns:
            command = pyo.quicksum(d * m.g.H[i, j] for j, d in enumerate(demand))
            m.limits.add(command <= m.t)
            m.limits.add(-command <= m.t)
    m.cost.expr += 10 * m.t


def peaks(m: Any, A: Any) -> None:
    m.t, m.limits = pyo.Var(m.g.columns), pyo.ConstraintList()
    for (i, _), entry in m.g.H.items():
        m.limits.add(entry <= m.t[i])
        m.limits.add(-entry <= m.t[i])
    m.cost.expr += 3 * pyo.quicksum(m.t.values())


def beside_highs(rows: int, columns: int) -> Iterator[Row]:
    A = ginv.random_matrix(rows, columns, rank=columns // 2, seed=0)
    large = rows * columns > 5000
    for add in (caps, saturation, peaks):
        add(m := plain(A, "P123"), A)
        ours, _ = timed(lambda m=m: pyo.SolverFactory("ginv").solve(m), 1 if large else 3)
        optimum, best = pyo.value(m.cost), {}
        for algorithm in ("ipm",) if large else ("ipm", "simplex"):
            options = {"solver": algorithm, "time_limit": min([300, *best.values()])}
            solve = partial(
                pyo.SolverFactory("highs").solve, m, options=options, load_solutions=False
            )
            seconds, results = timed(solve)
            if pyo.check_optimal_termination(results):
                agree(optimum, results.problem.upper_bound)
                best[algorithm] = seconds
        name = min(best, key=best.__getitem__)
        yield ratio_row(f"{add.__name__}, {rows} x {columns}", name, ours, best[name])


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
    sizes = {f"{m}x{n}": partial(beside_highs, m, n) for m, n in ((50, 50), (100, 50), (100, 100))}
    main({**sizes, "paths": paths})
