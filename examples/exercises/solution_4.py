"""The dual of P13, as a model of its own: max <L, pinv(A)> with |L| <= 1 and L = A' W."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ginv as ginv

A = ginv.random_matrix(6, 6, rank=3, seed=0)
pinv, size = np.linalg.pinv(A, 1e-10), range(6)

m = pyo.ConcreteModel()
m.W = pyo.Var(size, size)
m.L = pyo.Expression(size, size, rule=lambda m, i, j: sum(A[k, i] * m.W[k, j] for k in size))
m.box = pyo.Constraint(size, size, rule=lambda m, i, j: (-1, m.L[i, j], 1))
m.bound = pyo.Objective(expr=sum(pinv[at] * m.L[at] for at in m.L), sense=pyo.maximize)
pyo.SolverFactory("highs").solve(m)

dual, primal = pyo.value(m.bound), ginv.sparse_inverse(A, "P13").norm1
print(f"dual {dual:.6f}, primal {primal:.6f}")
