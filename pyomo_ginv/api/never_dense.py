"""One-sided inverses of a large sparse matrix of full rank, which is never factored densely."""

from __future__ import annotations

from dataclasses import replace

from pyomo_ginv.api.job import by_the_engine, warn_if_unproved
from pyomo_ginv.errors import NoSuchInverseError, SolverError, TimeLimitError, warn
from pyomo_ginv.factor.sparse import factorize_sparse
from pyomo_ginv.io.objects import Matrix
from pyomo_ginv.native.backends.simplex.lp import basic_columns
from pyomo_ginv.native.certify import EXACT_GAP
from pyomo_ginv.native.plan.settings import Settings
from pyomo_ginv.native.prices import Prices
from pyomo_ginv.native.problem import Piece
from pyomo_ginv.results.inverse import Inverse
from pyomo_ginv.status import Status

RIGHT, LEFT = ("P1", "P13", "P123"), ("P1", "P14", "P124")


def one_sided_inverse(
    A: Matrix,
    properties: str,
    objective: str,
    prices: Prices,
    settings: Settings,
    *,
    may_decline: bool,
) -> Inverse | None:
    """None if the properties ask for more than a one-sided inverse, or the rank is not full.

    With `may_decline`, also where no verdict is proved: the dense routes then have their turn.
    """
    m, n = A.values.shape
    if m != n and properties not in (LEFT if m > n else RIGHT):
        return None
    if (factors := factorize_sparse(A, basic_columns)) is None:
        return None
    piece = Piece(factors, "P14" if m > n else "P13", prices, objective=objective)
    if prices.is_plain:
        settings = replace(settings, gap=min(settings.gap, EXACT_GAP))
    try:
        inverse = by_the_engine(piece, settings, properties)
    except SolverError as error:
        if may_decline and not isinstance(error, (NoSuchInverseError, TimeLimitError)):
            return None
        raise
    if may_decline and inverse.status == Status.FEASIBLE and objective != "nnz":
        return None
    if factors.warning:
        warn(factors.warning)
    return warn_if_unproved(inverse)
