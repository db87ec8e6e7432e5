"""The `Relaxation` of one matrix on the native engine."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from pyomo_ginv.errors import (
    InputError,
    SolverError,
    TimeLimitError,
    UndecidedError,
    UnsuitableSolverError,
)
from pyomo_ginv.io.arguments import allowed_directions, violated_cuts
from pyomo_ginv.io.objects import as_shaped_like_inverse
from pyomo_ginv.linalg.affine import AffineSet, inverse_set, restricted_set
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.cuts import Cut, Order
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import P2_TOLERANCE, without_rounding_noise
from pyomo_ginv.linalg.units import spread
from pyomo_ginv.native.answer import EXACT_GAP, Answer, silent, solver_name
from pyomo_ginv.native.certify import norm_bound
from pyomo_ginv.native.columns.factored import is_sparse
from pyomo_ginv.native.cut_sets import with_cuts
from pyomo_ginv.native.duality.statement import Statement
from pyomo_ginv.native.engine import Engine
from pyomo_ginv.native.finish.polish import refitted
from pyomo_ginv.native.interior.program import Program
from pyomo_ginv.native.interior.route import DEAR_FLOPS
from pyomo_ginv.native.prices import PLAIN, Prices
from pyomo_ginv.native.routes import AWKWARD_SPREAD, may_tie, takes_interior
from pyomo_ginv.native.search.rank.mixin import MatrixSearch
from pyomo_ginv.native.splitting import route as splitting
from pyomo_ginv.native.splitting.nuclear import NuclearSolver
from pyomo_ginv.options import non_negative, one_of
from pyomo_ginv.relaxation import PENALTIES, Solution
from pyomo_ginv.results.verify import conditioning_advice
from pyomo_ginv.runtime import LATE, single_blas_thread


class NativeRelaxation(MatrixSearch):
    """`prices` are in A's own units."""

    standalone = finishes_in_search = True

    def __init__(self, engine: Engine, prices: Prices = PLAIN) -> None:
        self.equalized = (engine.factors,)
        self._engine, self.deadline, self.prices = engine, engine.deadline, prices
        self.route = engine.route
        self._bounds = {"P13": 0.0, "P123": 0.0}
        self._H: Array | None = None
        self.reset()

    @property
    def factors(self) -> Sequence[Factorization]:
        return (self._engine.factors.in_own_units,)

    @cached_property
    def _capped_engine(self) -> Engine:
        """For the squared and the nuclear norm, which have no costs to carry the units."""
        factors = self._engine.factors
        return (
            replace(self._engine, factors=factors.in_capped_units)
            if factors.has_units
            else self._engine
        )

    def reset(self) -> None:
        self._kept: Array | None = None
        self._cuts: list[Cut] = []
        self._penalty: dict[str, float] = {}
        self._cost: Array | None = None
        self._nuclear: NuclearSolver | None = None
        self._engine.exact_solver.forget()

    def fresh(self) -> NativeRelaxation:
        return NativeRelaxation(replace(self._engine, executor=None, report=silent), self.prices)

    def add_cuts(
        self, max_cuts: int | None = None, order: Order = "columns", tol: float = P2_TOLERANCE
    ) -> int:
        if self._H is None:
            raise InputError("add_cuts needs a solution to read from: call solve() first.")
        new = violated_cuts(self.equalized[0], self._H, max_cuts, order, tol, self._cuts)
        self._cuts += new
        return len(new)

    def set_penalty(self, norm: str, mu: float) -> None:
        self._penalty = {one_of("norm", norm, PENALTIES): non_negative("mu", mu)}

    def set_multipliers(self, multipliers: Sequence[Array]) -> None:
        factors = self.equalized[0]
        given = as_shaped_like_inverse(multipliers[0], factors.shape, "multipliers")
        self._cost = factors.p2_violation(given) if given.any() else None

    def restrict(self, directions: Sequence[Array]) -> None:
        self._kept = allowed_directions(self.equalized[0], directions[0])
        self._engine.exact_solver.forget()

    def solve(self) -> Solution:
        factors, engine = self.equalized[0], self._engine
        engine.deadline.enforce()
        answer = self._answer()
        if answer.late:
            raise TimeLimitError(LATE)
        if not answer.is_optimal:
            way_out = f"Try solver='highs' or 'clarabel'. {conditioning_advice(factors)}"
            raise UndecidedError.of(f"The engine ({answer.route})", way_out.strip())
        H = self._H = factors.from_scaled(without_rounding_noise(factors, answer.H))
        self._raise_bounds(answer)
        return Solution(
            inverses=(H,),
            violations=(factors.p2_violation(H),),
            objective=self.prices.value(H),
            cost=self.prices.value(H),
            solver=solver_name(answer.route),
            bound=self._bounds["P13"],
            reflexive_bound=self._bounds["P123"],
            gap=engine.gap if answer.is_approximate else Solution.gap,
        )

    def approximate_least_rank(self) -> Solution | None:
        engine, factors = self._engine, self.equalized[0]
        prices = self.prices.scaled(factors.units, factors.scale)
        program = Program(inverse_set(factors, "P123"), prices=prices)
        is_slow = program.flops > DEAR_FLOPS and takes_interior(
            program, engine.gap, None, may_tie(factors.A)
        )
        if (
            engine.route
            or not is_slow
            or spread(prices.costs) > AWKWARD_SPREAD
            or is_sparse(factors.A)
        ):
            return None
        rough = NativeRelaxation(
            replace(engine, route=splitting.ROUTE, hands_over=False), self.prices
        )
        rough.restrict([factors.U[:, :0]])
        with suppress(SolverError):
            return rough.solve()
        return None

    def _raise_bounds(self, answer: Answer) -> None:
        factors = self.equalized[0]
        prices = self.prices.scaled(factors.units, factors.scale)
        # Every subproblem's set holds the P123 inverses; only the first holds all with P13.
        is_norm = not any(self._penalty.values()) and self._cost is None
        whole = self._kept is None and not self._cuts
        for properties, known in self._bounds.items():
            bound = 0.0
            if is_norm and (whole or properties == "P123"):
                bound = answer.verdict.bound or 0.0
            elif answer.dual is not None:
                statement = Statement.of(inverse_set(factors, properties), prices)
                bound = norm_bound(statement, answer.H, answer.dual, EXACT_GAP, self.deadline)[0]
            self._bounds[properties] = max(known, bound / factors.scale)

    def _space(self, factors: Factorization) -> AffineSet:
        space = (
            inverse_set(factors, "P13")
            if self._kept is None
            else restricted_set(factors, self._kept)
        )
        with single_blas_thread():
            return with_cuts(factors, space, self._cuts)

    def _answer(self) -> Answer:
        factors, penalty = self.equalized[0], self._penalty
        prices = self.prices.scaled(factors.units, factors.scale)
        is_end = self._kept is None or not self._kept.size
        if is_end and not (self._cuts or any(penalty.values()) or self._cost is not None):
            return self._engine.least_norm("P13" if self._kept is None else "P123", prices)
        if not penalty.get("nuclear") and not penalty.get("frobenius"):
            return self._engine.solve(self._program(factors, prices))
        engine = self._capped_engine
        capped, program = engine.factors, self._program(engine.factors, PLAIN)
        if penalty.get("nuclear") and program.space.dimension and factors.rank:
            if self._cost is not None:
                raise UnsuitableSolverError(
                    "The native engine cannot join multipliers to a nuclear norm. Use solver='scs'."
                )
            self._nuclear = self._nuclear or NuclearSolver(capped)
            answer = self._nuclear.solve(program.space, penalty["nuclear"], engine.deadline)
        else:
            answer = engine.solve(program)
        if capped is factors:
            return answer
        dual = None if answer.dual is None else answer.dual * capped.units / factors.units
        X = refitted(factors, self._space(factors), capped, answer.H)
        return replace(answer, H=X, dual=dual)

    def _program(self, factors: Factorization, prices: Prices) -> Program:
        return Program(
            self._space(factors),
            factors.left_null_space,
            l1_weight=self._penalty.get("l1", 0.0),
            curvature=2 * self._penalty.get("frobenius", 0.0),
            cost=None if self._cost is None else self._cost / factors.units,
            prices=prices,
        )
