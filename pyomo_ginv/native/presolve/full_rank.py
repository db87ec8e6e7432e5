"""At full rank P1 implies P2, and P3 or P4. Saying so lets H split into columns or rows."""

from __future__ import annotations

from dataclasses import replace

from pyomo_ginv.native.presolve.reduction import Reduction
from pyomo_ginv.native.problem import Problem


def one_sided(problem: Problem) -> Reduction | None:
    piece = problem.piece
    (m, n), r = piece.factors.shape, piece.factors.rank
    # A square sparse A has one inverse too, but no closed form for it.
    if r == m and (piece.properties in ("P1", "P123") or piece.is_sparse):
        properties = "P13"
    elif r == n and not piece.is_sparse and piece.properties in ("P1", "P124"):
        properties = "P14"
    else:
        return None
    return Reduction.to_one(
        f"full rank: {piece.properties} is the same as {properties}",
        Problem([replace(piece, properties=properties)]),
    )
