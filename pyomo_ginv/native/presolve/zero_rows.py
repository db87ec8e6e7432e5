"""A zero row or column of A gives a zero column or row of H."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ginv.native.presolve.reduction import Reduction, assembled
from pyomo_ginv.native.problem import Problem


def without_zero_lines(problem: Problem) -> Reduction | None:
    piece = problem.piece
    if not piece.prices.allows_zero or not piece.factors.rank:
        return None
    rows, columns = (np.flatnonzero(piece.svd.A.any(axis=axis)) for axis in (1, 0))
    if (len(columns), len(rows)) == piece.shape:
        return None
    rest = replace(
        piece.part(piece.svd.part(rows, columns), rows, columns),
        start=piece.start and piece.start.mapped(lambda X: X[np.ix_(columns, rows)]),
    )
    return Reduction(
        f"zero lines: {len(rows)} x {len(columns)} of A is left",
        [Problem([rest])],
        partial(assembled, piece.shape, [np.ix_(columns, rows)]),
    )
