"""Right inverses of a sparse matrix of full row rank, without any dense array."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse.csgraph
import scipy.sparse.linalg

from pyomo_ginv.errors import TimeLimitError, UndecidedError
from pyomo_ginv.factor.sparse import Basis
from pyomo_ginv.native.answer import Answer
from pyomo_ginv.native.backends.simplex.blocks import Finished
from pyomo_ginv.native.backends.simplex.columns import ColumnProblem, Workers, solve_columns
from pyomo_ginv.native.certify import against_bound, has_no_column, right_inverse_bound
from pyomo_ginv.native.prices import NONE_ADMISSIBLE_YET, InadmissibleError, Prices


def right_inverse(
    matrix: Any, basis: Basis, prices: Prices, workers: Workers, gap: float, fewest: bool
) -> Answer:
    m = matrix.shape[0]
    identity = scipy.sparse.eye_array(m, format="csc")
    problem = ColumnProblem(matrix, identity, prices, np.arange(m), fewest=fewest)
    bounds = []

    def certify(block: Finished) -> None:
        if block.is_conflict:
            column = int(block.columns[0])
            if has_no_column(matrix, prices, column, block.Y.toarray()[:, 0]):
                raise InadmissibleError(column)
            raise UndecidedError.of("The engine", "Pass A as a dense array, or loosen the limits.")
        if not fewest:
            bounds.append(right_inverse_bound(matrix, prices, block.columns, block.H, block.Y, gap))

    answer, left = solve_columns(problem, workers, certify)
    if len(left) and prices.restricts:
        raise TimeLimitError(NONE_ADMISSIBLE_YET)
    H = answer.H + basis.right_inverse(left) if len(left) else answer.H
    bound = None if fewest else math.fsum(bounds)
    return replace(answer, H=H, verdict=against_bound(prices.value(H), bound, gap))
