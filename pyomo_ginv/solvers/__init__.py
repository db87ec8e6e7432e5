"""Driving Pyomo solvers; importing this package registers the conic bridge."""

from pyomo_ginv.solvers.conic import bridge  # noqa: F401
