"""Factorization, measures and instances: NumPy and SciPy only."""
