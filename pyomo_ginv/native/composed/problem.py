from pyomo_ginv.native.side import TooManyRows

__all__ = ["TooManyRows"]
