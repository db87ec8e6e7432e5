"""Pyomo transformations; importing this package registers them."""

from pyomo_ginv.transforms import (  # noqa: F401
    augmented_lagrangian,
    cutting_plane,
    lagrangian,
    max_rank,
    nuclear_norm,
    penalty,
    reset,
)
