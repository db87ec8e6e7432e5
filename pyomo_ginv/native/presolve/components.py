"""A block diagonal A has a block diagonal optimum."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ginv.factor.sparse import Components
from pyomo_ginv.linalg.parts import connected_parts
from pyomo_ginv.native.presolve.reduction import Reduction, assembled, assembled_sparsely
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.runtime.memory import CHEAP_ENTRIES


def by_components(problem: Problem) -> Reduction | None:
    """The small ones come first, so that a time limit leaves few unfinished."""
    piece = problem.piece
    if isinstance(piece.factors, Components):
        return _as_factored(piece, piece.factors)
    if not piece.prices.allows_zero or problem.limits_noise:
        return None
    factors = piece.svd
    if factors.shape == (factors.rank,) * 2 or factors.U.all(axis=0).any():
        return None  # there is nothing to choose; or one singular vector joins all rows
    # A bipartite graph's adjacency matrix has two parts, each the transpose of the other.
    links = np.abs(factors.A) + np.diag(factors.A.any(axis=0)) if piece.symmetric else factors.A
    parts = sorted(connected_parts(links), key=lambda part: len(part[0]) * len(part[1]))
    if len(parts) < 2:
        return None
    if sum(factors.U[rows].any(axis=0).sum() for rows, _ in parts) != factors.rank:
        return None  # the singular vectors mix them
    pieces = [piece.part(factors.part(rows, columns), rows, columns) for rows, columns in parts]
    return Reduction(
        f"components: A has {len(parts)}",
        [Problem([each]) for each in pieces],
        partial(assembled, piece.shape, [np.ix_(columns, rows) for rows, columns in parts]),
    )


def _as_factored(piece: Piece, whole: Components) -> Reduction:
    """A sparse A was split, and rid of its zero lines, before it was factored."""
    pieces = [piece.part(factors, rows, columns) for rows, columns, factors in whole.parts]
    return Reduction(
        f"components: A has {len(whole.parts)}, counting a bundle of small ones as one",
        [Problem([_with_lean_prices(each)]) for each in pieces],
        partial(
            assembled_sparsely, piece.shape, [(part.columns, part.rows) for part in whole.parts]
        ),
    )


def _with_lean_prices(piece: Piece) -> Piece:
    """A price for each column of H, over a unit for each row, would be as large as a dense H."""
    if not piece.is_sparse or piece.size <= CHEAP_ENTRIES:
        return piece
    sides = piece.prices.costs, piece.prices.lower, piece.prices.upper
    grows = any(side.size < np.broadcast(side, piece.units).size == piece.size for side in sides)
    return replace(piece, factors=piece.sparse.in_one_unit()) if grows else piece
