"""The built-in engine, which solves for sparse inverses without Pyomo. `plan/solve.py` is the way
in.
"""
