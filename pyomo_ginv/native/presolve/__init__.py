"""Presolve steps. Each makes smaller or better-scaled problems, and maps their solutions back.

A step is a function from a `Problem` to a `Reduction`, or to None where it does not apply.
"""
