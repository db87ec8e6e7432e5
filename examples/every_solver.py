"""One script on every installed solver: only solver= changes."""

import pyomo_ginv as ginv

A = ginv.random_matrix(8, 8, rank=4, seed=0)
SOLVERS = "native highs appsi_highs glpk cbc clarabel scs gurobi gurobi_persistent mosek"

norms = {}
for solver in SOLVERS.split():
    try:
        run = ginv.tradeoff(A, "cutting-plane", solver=solver)
    except ginv.SolverError as error:
        print(f"{solver:18} {error}")
        continue
    norms[solver] = run.best(max_rank=4).norm1
    print(f"{solver:18} 1-norm {norms[solver]:.6f} after {len(run.iterates)} solves")
