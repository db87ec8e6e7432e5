"""Where earlier solves ended, so that the next of a similar problem can start nearby."""

from __future__ import annotations

import numpy as np

from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.native.backends.interior.step import Point
from pyomo_ginv.native.backends.interior.system import TermSystem
from pyomo_ginv.native.backends.splitting.nuclear import TwoNorms
from pyomo_ginv.native.problem import Piece, Problem

# How much of the cold start a warm one takes: with less, the first steps are short.
COLD_SHARE = 0.05


class Starts:
    """One for each matrix, and one for the latest problem with a side."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._ends: dict[Factorization | None, tuple[Point, float]] = {}
        self._splittings: dict[Factorization, TwoNorms] = {}
        self.were_used = False

    def keep_those_of(self, problem: Problem) -> None:
        """So a long run of different problems takes no more and more memory."""
        wanted = {None, *(piece.svd for piece in problem.pieces if not piece.is_sparse)}
        self._ends = {key: end for key, end in self._ends.items() if key in wanted}
        self._splittings = {key: end for key, end in self._splittings.items() if key in wanted}
        self.were_used = False

    def of_a_path(self, system: TermSystem) -> Point:
        if (end := self._ends.get(_key(system))) is None:
            return system.start()
        # A quadratic path moves smoothly, so its last move foretells the next; an LP's jumps.
        point, movement = end
        share = min(COLD_SHARE, max(1e-6, movement / 2)) if system.is_curved else COLD_SHARE
        warm = system.warm_start(point, share)
        self.were_used |= warm is not None
        return warm or system.start()

    def remember(self, system: TermSystem, point: Point) -> None:
        before, movement = self._ends.get(_key(system)), 1.0
        if before is not None and before[0].u.shape == point.u.shape:
            size = np.linalg.norm(system.problem.origin) or 1
            movement = float(np.linalg.norm(point.u - before[0].u) / size)
        self._ends[_key(system)] = point, movement

    def two_norms(self, piece: Piece) -> TwoNorms:
        self._splittings[piece.svd] = TwoNorms(piece, self._splittings.get(piece.svd))
        return self._splittings[piece.svd]


def _key(system: TermSystem) -> Factorization | None:
    return system.problem.piece.svd if system.problem.side is None else None
