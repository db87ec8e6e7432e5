"""An estimator on which no single reading has much influence: 7,200 entries, and 14,400 limits.

120 sensors measure 60 correlated states. Beside the 1-norm, we pay for each state's largest
gain, so that one faulty sensor cannot move an estimate far. Solver "ginv" takes a second or two;
write "highs" instead and it takes many times as long.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_ginv as ginv

A = ginv.random_matrix(120, 60, rank=30, seed=0)
PRICE_OF_GAIN = 10

m = pyo.ConcreteModel()
m.g = ginv.GeneralizedInverse(A=A, properties="P123")
m.gain = pyo.Var(m.g.columns)
m.above = pyo.Constraint(m.g.columns, m.g.rows, rule=lambda m, i, j: m.g.H[i, j] <= m.gain[i])
m.below = pyo.Constraint(m.g.columns, m.g.rows, rule=lambda m, i, j: -m.g.H[i, j] <= m.gain[i])
m.cost = pyo.Objective(expr=m.g.norm1 + PRICE_OF_GAIN * sum(m.gain.values()))
pyo.assert_optimal_termination(pyo.SolverFactory("ginv").solve(m))

bounded, plain = m.g.inverse(), ginv.sparse_inverse(A)
for name, inverse in (("least 1-norm", plain), ("with a price on gain", bounded)):
    gain = np.abs(inverse.H).max(axis=1).mean()
    print(f"{name:21} 1-norm {inverse.norm1:6.1f}, mean largest gain {gain:.3f}")
