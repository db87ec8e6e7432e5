"""Heuristics for a low rank and for few rows."""
