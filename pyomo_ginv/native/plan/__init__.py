"""Chooses the reductions and a back end, keeps the clock, and owns the ladder of fallbacks."""
