"""Pyomo components for the Penrose properties."""
