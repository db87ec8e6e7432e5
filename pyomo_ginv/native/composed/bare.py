"""A model whose blocks stand alone: each goes to the routes for a plain matrix."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_ginv.errors import SolverError, TimeLimitError
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.measures import without_rounding_noise
from pyomo_ginv.native.answer import EXACT_GAP, Answer, Report
from pyomo_ginv.native.composed.problem import Composed, Outcome, Piece
from pyomo_ginv.native.engine import Engine
from pyomo_ginv.native.interior.program import Program
from pyomo_ginv.native.polish import refitted
from pyomo_ginv.native.problem import PLAIN, Prices
from pyomo_ginv.native.splitting.nuclear import NuclearSolver
from pyomo_ginv.runtime import LATE, Deadline


class BareSolver:
    def __init__(self) -> None:
        self._engines: dict[tuple[int, int], Engine] = {}
        self._nuclear: dict[int, NuclearSolver] = {}

    def takes(self, problem: Composed) -> bool:
        if not problem.is_bare:
            return False
        for piece, costs, linear in self._parts(problem):
            uniform = bool(costs.min() == costs.max())
            if not costs.min() > 0 or (linear.any() and (piece.nuclear or not piece.frobenius)):
                return False  # it could be unbounded, which only the composed route can tell
            if (piece.l1 or piece.frobenius or piece.nuclear) and not uniform:
                return False
            if (
                piece.frobenius
                and linear.any()
                and not np.allclose(piece.factors.p2_violation(linear), -linear)
            ):
                return False
            if piece.nuclear and (piece.l1 or piece.frobenius):
                return False
        return True

    def _parts(self, problem: Composed) -> Iterator[tuple[Piece, Array, Array]]:
        return zip(
            problem.pieces, problem.split(problem.costs), problem.split(problem.linear), strict=True
        )

    def solve(self, problem: Composed, deadline: Deadline, report: Report) -> Outcome:
        inverses = []
        for at, (piece, costs, linear) in enumerate(self._parts(problem)):
            key = at, id(piece.seen)
            engine = self._engines.setdefault(key, Engine(piece.seen, deadline, EXACT_GAP))
            engine.renew(deadline, report)
            answer = self._answer(
                engine, piece, costs / costs.max(), linear / costs.max(), costs.max()
            )
            if answer.late and not answer.solved:
                raise TimeLimitError(LATE)
            if not answer.solved:
                raise SolverError(
                    f"Solver 'ginv' ({answer.route}) could not certify its answer. Use 'highs' or "
                    "'clarabel'."
                )
            factors = piece.factors
            X = (
                answer.H
                if piece.seen is factors
                else refitted(factors, piece.space(factors), piece.seen, answer.H)
            )
            inverses.append(factors.from_scaled(without_rounding_noise(factors, X)).ravel())
        return Outcome(np.concatenate(inverses), np.zeros(0), answer.route)

    def _answer(
        self, engine: Engine, piece: Piece, costs: Array, linear: Array, unit: float
    ) -> Answer:
        factors = engine.factors
        prices = PLAIN if costs.min() == 1 else Prices(costs)
        prices = prices.scaled(factors.units, factors.scale) if factors is piece.factors else PLAIN
        if not (
            piece.cuts or piece.kept is not None or piece.l1 or piece.frobenius or piece.nuclear
        ):
            return engine.least_norm(piece.properties, prices)
        space = piece.space(factors)
        if piece.nuclear and space.dimension and factors.rank:
            solver = self._nuclear.setdefault(id(engine), NuclearSolver(factors))
            return solver.solve(space, piece.nuclear / unit, engine.deadline)
        curvature = 2 * piece.frobenius / factors.scale / unit
        cost = linear / factors.units if linear.any() else None
        return engine.solve(
            Program(space, factors.left_null_space, piece.l1 / unit, curvature, cost, prices=prices)
        )
