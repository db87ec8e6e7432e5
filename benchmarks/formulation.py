"""The compact formulation beside the textbook one, through Pyomo and HiGHS, build included."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from common import Row, agree, main, ratio_row, timed

import pyomo_ginv as ginv


def build_and_solve(A: Any, formulation: str) -> float:
    model = pyo.ConcreteModel()
    model.g = ginv.GeneralizedInverse(A=A, properties="P123", formulation=formulation)
    model.cost = pyo.Objective(expr=model.g.norm1)
    pyo.SolverFactory("highs").solve(model)
    return float(abs(model.g.value()).sum())


def p123() -> Iterator[Row]:
    A = ginv.random_matrix(30, 30, rank=15, seed=0)
    build_and_solve([[1, 1], [1, 1]], "compact")  # loads the solver
    compact, value = timed(lambda: build_and_solve(A, "compact"))
    textbook, other = timed(lambda: build_and_solve(A, "textbook"))
    agree(value, other)
    yield ratio_row("compact P123, 30x30", "textbook formulation", compact, textbook)


if __name__ == "__main__":
    main({"p123": p123})
