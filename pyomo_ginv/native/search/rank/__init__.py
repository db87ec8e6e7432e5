"""Directions for the subspace method."""
