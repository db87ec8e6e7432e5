"""Only the pseudoinverse has a noise of 1, and a ball without a radius would suit no method."""

from __future__ import annotations

from dataclasses import replace

from pyomo_ginv.native.presolve.reduction import Reduction
from pyomo_ginv.native.problem import Piece, Problem


def at_least_noise(problem: Problem) -> Reduction | None:
    if not any(map(_has_no_room, problem.pieces)):
        return None
    pieces = [
        replace(piece, properties="P1234", max_noise=None) if _has_no_room(piece) else piece
        for piece in problem.pieces
    ]
    return Reduction.to_one("least noise: H is the pseudoinverse", replace(problem, pieces=pieces))


def _has_no_room(piece: Piece) -> bool:
    return piece.max_noise is not None and (piece.max_noise == 1 or not piece.factors.rank)
