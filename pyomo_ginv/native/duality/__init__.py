"""Weak duality: what multipliers prove about an optimum."""
