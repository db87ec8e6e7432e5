from pyomo_ginv.errors import UndecidedError as NoConvergence

__all__ = ["NoConvergence"]
