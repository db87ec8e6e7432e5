"""The CVXPY bridge."""
