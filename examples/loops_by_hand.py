"""A cutting-plane loop and an augmented-Lagrangian loop, written from the transformations."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ginv as ginv

A = ginv.random_matrix(10, 10, rank=5, seed=0)
projector = A @ np.linalg.pinv(A, 1e-10)

m = pyo.ConcreteModel()
m.g = ginv.GeneralizedInverse(A=A, properties="P13")
m.cost = pyo.Objective(expr=m.g.norm1)


def is_reflexive(step: str) -> bool:
    H = m.g.value()
    violation = np.abs(H @ projector - H).max()
    print(f"{step:12} 1-norm {np.abs(H).sum():.5f}  violation {violation:.1e}")
    return violation <= 1e-6


highs = pyo.SolverFactory("highs")
for k in range(A.size):
    highs.solve(m)
    if is_reflexive(f"round {k}"):
        break
    pyo.TransformationFactory("ginv.cutting_plane").apply_to(m, max_cuts=5)
by_cuts = m.g.value()

pyo.TransformationFactory("ginv.reset").apply_to(m)

clarabel = pyo.SolverFactory("clarabel")  # these subproblems are quadratic
for mu in 0.1 * 1.5 ** np.arange(50):
    pyo.TransformationFactory("ginv.augmented_lagrangian").apply_to(m, mu=mu)
    clarabel.solve(m)
    if is_reflexive(f"mu {mu:g}"):
        break
by_multipliers = m.g.value()
