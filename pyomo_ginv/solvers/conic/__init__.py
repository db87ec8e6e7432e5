"""The bridge from Pyomo models to conic solvers, through CVXPY."""
