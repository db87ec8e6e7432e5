"""At one rank, compare a random subspace, the one read from H13, and the searched one."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ginv as ginv

A = ginv.random_matrix(16, 16, rank=8, seed=0)
m = pyo.ConcreteModel()
m.g = ginv.GeneralizedInverse(A=A, properties="P13")
m.cost = pyo.Objective(expr=m.g.norm1)
pyo.SolverFactory("highs").solve(m)


def restricted(**how) -> float:
    copy = pyo.TransformationFactory("ginv.max_rank").create_using(m, **how)
    pyo.SolverFactory("highs").solve(copy)
    return pyo.value(copy.cost)


norms = {
    "random": restricted(directions=np.random.default_rng(0).standard_normal((16, 2))),
    "read from H13": restricted(rank=10),
    "searched": ginv.sparse_inverse(A, max_rank=10).norm1,
}
print(norms)
