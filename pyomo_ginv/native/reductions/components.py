"""A block diagonal A has a block diagonal optimum."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ginv.linalg.parts import connected_parts
from pyomo_ginv.native.problem import Problem
from pyomo_ginv.native.reductions.reduction import Reduction, assembled


def by_components(problem: Problem) -> Reduction | None:
    """The small ones come first, so that a time limit leaves few unfinished."""
    piece = problem.piece
    if piece.is_sparse or not piece.prices.allows_zero:
        return None
    factors = piece.svd
    if factors.shape == (factors.rank,) * 2 or factors.U.all(axis=0).any():
        return None  # there is nothing to choose; or one singular vector joins all rows
    parts = sorted(connected_parts(factors.A), key=lambda part: len(part[0]) * len(part[1]))
    if len(parts) < 2:
        return None
    if sum(factors.U[rows].any(axis=0).sum() for rows, _ in parts) != factors.rank:
        return None  # the singular vectors mix them
    pieces = [
        replace(piece, factors=factors.part(rows, columns), prices=piece.prices.part(columns, rows))
        for rows, columns in parts
    ]
    return Reduction(
        f"components: A has {len(parts)}",
        [Problem([each]) for each in pieces],
        partial(assembled, piece.shape, [np.ix_(columns, rows) for rows, columns in parts]),
    )
