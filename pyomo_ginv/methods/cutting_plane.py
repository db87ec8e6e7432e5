"""The cutting-plane method (section 2.1 of the paper)."""

from __future__ import annotations

from pyomo_ginv.io.arguments import ORDERS
from pyomo_ginv.linalg.cuts import Order
from pyomo_ginv.methods.method import Steps, Stop
from pyomo_ginv.options import one_of, whole_number
from pyomo_ginv.relaxation import Relaxation


def cutting_plane(
    relaxation: Relaxation, *, max_cuts: int | None = None, order: Order = "columns", tol: float
) -> Steps:
    """Solve, add the first violated equations of P2, and repeat."""
    if max_cuts is not None:
        whole_number("max_cuts", max_cuts, 1)
    if isinstance(order, str):
        one_of("order", order, ORDERS)
    yield relaxation.solve()
    while relaxation.add_cuts(max_cuts, order, tol):
        yield relaxation.solve()
    return Stop(
        "stalled",
        "Stalled: every violated equation in the order is already a cut, so the solver is less "
        "accurate than tol. Raise tol, or tighten the solver's tolerances.",
    )
