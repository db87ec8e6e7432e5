"""The cheapest variables with which least squares can be solved, as a mixed-integer program.

H needs at least rank(A) nonzero rows, and the cheapest choice here has exactly that many. An H with
so few rows has the rank of A, which is what P2 says. So P2 costs nothing.
"""

import pyomo.environ as pyo

import pyomo_ginv as ginv

A, prices = ginv.random_matrix(6, 7, rank=3, seed=0), [5, 3, 8, 2, 7, 4, 6]
LARGEST = 3

m = pyo.ConcreteModel()
m.H = pyo.Var(range(7), range(6))
m.used = pyo.Var(range(7), domain=pyo.Binary)
m.p1 = ginv.P1Block(A=A, H=m.H)
m.p3 = ginv.P3Block(A=A, H=m.H)
m.link = pyo.Constraint(
    m.H.index_set(), [1, -1], rule=lambda m, i, j, sign: sign * m.H[i, j] <= LARGEST * m.used[i]
)
m.cost = pyo.Objective(expr=sum(price * m.used[i] for i, price in enumerate(prices)))

paid = {}
for name in ("highs", "ginv"):  # or "glpk", "cbc" or "gurobi", if you have them
    pyo.SolverFactory(name).solve(m)
    paid[name] = pyo.value(m.cost)

m.p2 = ginv.P2Block(A=A, H=m.H)
pyo.SolverFactory("highs").solve(m)
paid["with P2"], inverse = pyo.value(m.cost), m.p1.inverse()
print(f"variables {inverse.support.tolist()}, rank {inverse.rank}, prices {paid}")
