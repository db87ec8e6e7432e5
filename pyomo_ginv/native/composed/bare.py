"""A model whose blocks stand alone: each goes to the routes for a plain matrix."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_ginv.errors import TimeLimitError, UndecidedError
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.measures import without_rounding_noise
from pyomo_ginv.native.answer import CLARABEL, CLOSED_FORM, EXACT_GAP, HIGHS, Answer, Report
from pyomo_ginv.native.composed.problem import Composed, Outcome, Piece
from pyomo_ginv.native.engine import Engine
from pyomo_ginv.native.finish.polish import refitted
from pyomo_ginv.native.interior.program import Program
from pyomo_ginv.native.prices import PLAIN, Prices
from pyomo_ginv.native.splitting.nuclear import NuclearSolver
from pyomo_ginv.runtime import LATE, Deadline
from pyomo_ginv.status import Status


class BareSolver:
    """Each piece is certified by itself, as no term or row joins two."""

    def __init__(self, *, hands_over: bool) -> None:
        self._hands_over = hands_over
        self._engines: dict[tuple[int, int], Engine] = {}
        self._nuclear: dict[int, NuclearSolver] = {}

    @classmethod
    def takes(cls, problem: Composed) -> bool:
        if not problem.is_bare:
            return False
        for piece, costs, linear in cls._parts(problem):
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
            if piece.frobenius and piece.seen.has_units:
                return False  # the routes would see other weights than the model's
        return True

    @staticmethod
    def _parts(problem: Composed) -> Iterator[tuple[Piece, Array, Array]]:
        return zip(
            problem.pieces, problem.split(problem.costs), problem.split(problem.linear), strict=True
        )

    def solve(self, problem: Composed, deadline: Deadline, report: Report) -> Outcome:
        inverses, routes, status = [], [], Status.OPTIMAL
        for at, (piece, costs, linear) in enumerate(self._parts(problem)):
            key = at, id(piece.seen)
            engine = self._engines.setdefault(
                key, Engine(piece.seen, deadline, EXACT_GAP, hands_over=self._hands_over)
            )
            engine.renew(deadline, report)
            answer = self._answer(
                engine, piece, costs / costs.max(), linear / costs.max(), costs.max()
            )
            if answer.late:
                raise TimeLimitError(LATE)
            if answer.status is Status.UNDECIDED:
                raise UndecidedError.of("Solver 'ginv'", "Use 'highs', 'clarabel' or 'scs'.")
            if not answer.is_optimal or (piece.nuclear and piece.seen.has_units):
                status = Status.FEASIBLE
            routes.append(answer.route)
            factors = piece.factors
            X = (
                answer.H
                if piece.seen is factors
                else refitted(factors, piece.space(factors), piece.seen, answer.H)
            )
            inverses.append(factors.from_scaled(without_rounding_noise(factors, X)).ravel())
        route = max(routes, key=lambda route: (route in (HIGHS, CLARABEL), route != CLOSED_FORM))
        return Outcome(np.concatenate(inverses), np.zeros(0), route, status)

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
