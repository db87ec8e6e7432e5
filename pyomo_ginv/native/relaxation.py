"""The `Relaxation` of one matrix on the native engine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from pyomo_ginv.errors import InputError, SolverError, UnsuitableSolverError
from pyomo_ginv.io.arguments import allowed_directions, violated_cuts
from pyomo_ginv.io.objects import as_shaped_like_inverse
from pyomo_ginv.linalg.affine import inverse_set, restricted_set
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.cuts import Cut, Order
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import P2_TOLERANCE, norm1
from pyomo_ginv.native.answer import Answer
from pyomo_ginv.native.interior.cut_sets import with_cuts
from pyomo_ginv.native.interior.newton import Program
from pyomo_ginv.native.rank_search.mixin import MatrixSearch
from pyomo_ginv.native.routes import Engine
from pyomo_ginv.native.splitting import route as splitting
from pyomo_ginv.native.splitting.nuclear import NuclearSolver
from pyomo_ginv.options import non_negative, one_of
from pyomo_ginv.relaxation import PENALTIES, Solution
from pyomo_ginv.runtime import single_blas_thread


class NativeRelaxation(MatrixSearch):
    standalone = True

    def __init__(self, engine: Engine) -> None:
        self.factors: Sequence[Factorization] = (engine.factors,)
        self._engine, self.deadline = engine, engine.deadline
        self._bounds = {"P13": 0.0, "P123": 0.0}
        self._H: Array | None = None
        self.reset()

    def reset(self) -> None:
        self._space = inverse_set(self.factors[0], "P13")
        self._cuts: list[Cut] = []
        self._penalty: dict[str, float] = {}
        self._cost: Array | None = None
        self._nuclear: NuclearSolver | None = None
        self._engine.exact_solver.forget()

    def fresh(self) -> NativeRelaxation:
        return NativeRelaxation(replace(self._engine))

    def add_cuts(
        self, max_cuts: int | None = None, order: Order = "columns", tol: float = P2_TOLERANCE
    ) -> int:
        if self._H is None:
            raise InputError("add_cuts needs a solution to read from: call solve() first.")
        new = violated_cuts(self.factors[0], self._H, max_cuts, order, tol, self._cuts)
        self._cuts += new
        return len(new)

    def set_penalty(self, norm: str, mu: float) -> None:
        self._penalty = {one_of("norm", norm, PENALTIES): non_negative("mu", mu)}

    def set_multipliers(self, multipliers: Sequence[Array]) -> None:
        factors = self.factors[0]
        given = as_shaped_like_inverse(multipliers[0], factors.shape, "multipliers")
        self._cost = factors.p2_violation(given) if given.any() else None

    def restrict(self, directions: Sequence[Array]) -> None:
        factors = self.factors[0]
        self._space = restricted_set(factors, allowed_directions(factors, directions[0]))
        self._engine.exact_solver.forget()

    def solve(self) -> Solution:
        factors, engine = self.factors[0], self._engine
        engine.deadline.enforce()
        answer = self._answer()
        if not answer.solved:
            engine.deadline.enforce()
            raise SolverError(
                f"The native engine ({answer.route}) could not certify this subproblem; A has "
                f"condition number {factors.condition:.1e}. Try solver='highs' or 'clarabel', or "
                "a lower rank=."
            )
        if answer.dual is not None:
            for properties, known in self._bounds.items():
                bound = inverse_set(factors, properties).lower_bound(answer.dual)
                self._bounds[properties] = max(known, bound / factors.scale)
        H = self._H = answer.H / factors.scale
        return Solution(
            inverses=(H,),
            violations=(factors.p2_violation(H),),
            objective=norm1(H),
            cost=norm1(H),
            solver=f"native ({answer.route})",
            bound=self._bounds["P13"],
            reflexive_bound=self._bounds["P123"],
            gap=engine.gap if answer.route == splitting.ROUTE else Solution.gap,
        )

    def _answer(self) -> Answer:
        factors = self.factors[0]
        with single_blas_thread():
            space = with_cuts(factors, self._space, self._cuts)
        if self._penalty.get("nuclear") and space.dimension and factors.rank:
            if self._cost is not None:
                raise UnsuitableSolverError(
                    "The native engine cannot join multipliers to a nuclear norm. Use solver='scs'."
                )
            self._nuclear = self._nuclear or NuclearSolver(factors)
            return self._nuclear.solve(space, self._penalty["nuclear"], self._engine.deadline)
        program = Program(
            space,
            factors.left_null_space,
            l1_weight=self._penalty.get("l1", 0.0),
            curvature=2 * self._penalty.get("frobenius", 0.0),
            cost=self._cost,
        )
        return self._engine.solve(program)
