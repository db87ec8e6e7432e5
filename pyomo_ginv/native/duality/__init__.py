"""Weak duality: the lower bound on an optimum that a set of multipliers proves."""
