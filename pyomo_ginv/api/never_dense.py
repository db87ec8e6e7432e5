"""One-sided inverses of a large sparse matrix of full rank, which is never factored densely."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse

from pyomo_ginv.api.job import described, no_such_inverse, warn_if_unproved
from pyomo_ginv.errors import InaccurateError, SolverError, TimeLimitError, warn
from pyomo_ginv.factor.sparse import factorize_sparse
from pyomo_ginv.io.objects import Matrix
from pyomo_ginv.native.answer import EXACT_GAP
from pyomo_ginv.native.backends.simplex.columns import Workers
from pyomo_ginv.native.backends.simplex.lp import basic_columns
from pyomo_ginv.native.columns.full_rank import right_inverse
from pyomo_ginv.native.prices import InadmissibleError, Prices
from pyomo_ginv.results.inverse import Inverse
from pyomo_ginv.results.verify import verified
from pyomo_ginv.status import Status

RIGHT, LEFT = ("P1", "P13", "P123"), ("P1", "P14", "P124")


def one_sided_inverse(
    A: Matrix,
    properties: str,
    objective: str,
    prices: Prices,
    workers: Workers,
    gap: float,
    *,
    may_decline: bool,
) -> Inverse | None:
    """None if the properties ask for more than a one-sided inverse, or the rank is not full.

    With `may_decline`, also where no verdict is proved: the dense routes then have their turn.
    """
    m, n = A.values.shape
    if flipped := m > n:
        prices = prices.transposed()
    if m != n and properties not in (LEFT if flipped else RIGHT):
        return None
    if (factors := factorize_sparse(A, basic_columns)) is None:
        return None
    wide = factors.transposed() if flipped else factors
    try:
        answer = right_inverse(
            wide.scaled_A,
            wide.basis,
            prices.scaled(wide.units, 1),
            workers,
            min(gap, EXACT_GAP) if prices.is_plain else gap,
            objective == "nnz",
        )
    except InadmissibleError as error:
        raise no_such_inverse(InadmissibleError(error.line, 1 - flipped), A, properties) from None
    except TimeLimitError:
        raise
    except SolverError:
        if may_decline:
            return None
        raise
    H = (scipy.sparse.diags_array(1 / wide.units[:, 0]) @ answer.H).tocoo()
    if prices.has_bounds:  # dividing by the units may have cost a last digit
        H.data = np.clip(
            H.data, *(np.broadcast_to(side, H.shape)[H.row, H.col] for side in prices.limits())
        )
    how = described(answer, objective, 1)
    try:
        inverse = verified(factors, H.T if flipped else H, properties, value=prices.value(H), **how)
    except InaccurateError:
        if may_decline:
            return None
        raise
    if may_decline and answer.status is Status.FEASIBLE and objective != "nnz":
        return None
    if factors.warning:
        warn(factors.warning)
    return warn_if_unproved(inverse)
