"""Crossover and polishing: from a back end's last iterate to a vertex with exact zeros."""
