"""P14 and P124 are P13 and P123 of the transpose."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ginv.linalg.affine import TRANSPOSES
from pyomo_ginv.native.presolve.reduction import Reduction
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.solution import Values


def goes_transposed(piece: Piece) -> bool:
    """So does P1 of a tall sparse A, whose columns were searched for dependence."""
    return piece.sparse.is_transposed if piece.is_sparse else piece.properties in TRANSPOSES


def transposed(problem: Problem) -> Reduction | None:
    piece = problem.piece
    if not goes_transposed(piece):
        return None
    properties = TRANSPOSES.get(piece.properties, piece.properties)
    flipped = replace(
        piece,
        factors=piece.working_factors.transposed(),
        properties=properties,
        prices=piece.prices.transposed(),
        start=piece.start and piece.start.mapped(np.transpose),
    )
    return Reduction.to_one(
        f"transposition: {piece.properties} becomes {properties}",
        Problem([flipped]),
        lambda solution: solution.mapped(_flipped, _flipped),
    )


def _flipped(values: Values) -> Values:
    return values.with_matrices(lambda _, H: H.T)
