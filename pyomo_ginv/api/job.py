"""One request for an inverse, and the ways of solving its 1-norm problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pyomo_ginv.errors import InputError, SolverError, TimeLimitError, warn
from pyomo_ginv.linalg.affine import TRANSPOSES, inverse_set
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import EXACT_RESIDUAL, pseudoinverse
from pyomo_ginv.native.answer import Answer, Report
from pyomo_ginv.native.interior.newton import Program
from pyomo_ginv.native.relaxation import NativeRelaxation
from pyomo_ginv.native.routes import CLOSED_FORM, DEFAULT_GAP, Engine, chosen_route
from pyomo_ginv.native.splitting import route as splitting
from pyomo_ginv.relaxation import Relaxation
from pyomo_ginv.results.inverse import Inverse
from pyomo_ginv.results.verify import verified
from pyomo_ginv.runtime import Deadline
from pyomo_ginv.solvers.driver import Driver
from pyomo_ginv.solvers.features import Features, features_of
from pyomo_ginv.solvers.readback import polished_inverse
from pyomo_ginv.solvers.relaxation import MatrixRelaxation, matrix_model


def checked_options(solver_options: Any) -> Mapping[str, Any]:
    if solver_options is not None and not isinstance(solver_options, Mapping):
        raise InputError(f"solver_options must be a dict, not {solver_options!r}.")
    return solver_options or {}


@dataclass(frozen=True)
class Job:
    factors: Factorization
    solver: Any
    options: Mapping[str, Any]
    deadline: Deadline
    gap: float = DEFAULT_GAP
    report: Report = lambda gap: None

    @property
    def is_native(self) -> bool:
        return isinstance(self.solver, str) and self.solver in ("auto", "native")

    def relaxation(self, needs: Features) -> Relaxation:
        if self.is_native:
            return NativeRelaxation(self._engine(self.factors))
        return MatrixRelaxation(self.factors, self._driver(needs))

    def least_norm(self, properties: str) -> Inverse:
        if not self.is_native:
            return self.on_pyomo(properties)
        factors, simplest = self.factors, self._simplest(properties)
        if flipped := simplest in TRANSPOSES:
            factors, simplest = factors.transposed(), TRANSPOSES[simplest]
        answer = self._engine(factors).solve(Program(inverse_set(factors, simplest)), self.report)
        if not answer.solved and not self.deadline.passed and self.solver == "auto":
            try:
                note = "The native engine could not certify its answer, so HiGHS was used."
                return replace(self, solver="highs", options={}).on_pyomo(properties, notes=[note])
            except (SolverError, InputError):
                pass  # the engine's answer is still valid, and is labelled as unproved
        return self.from_answer(replace(answer, H=answer.H.T) if flipped else answer, properties)

    def from_answer(self, answer: Answer, properties: str, objective: str = "l1") -> Inverse:
        status = (
            "optimal" if answer.solved else "time_limit" if self.deadline.passed else "feasible"
        )
        notes = []
        if answer.route == CLOSED_FORM:
            notes.append(
                f"There is nothing to trade: the pseudoinverse is the only {properties} inverse."
            )
        inverse = verified(
            self.factors,
            answer.H / self.factors.scale,
            properties,
            status=status,
            solver=f"native ({answer.route})",
            lower_bound=answer.lower_bound and answer.lower_bound / self.factors.scale,
            tolerance=self.tolerance if answer.route == splitting.ROUTE else EXACT_RESIDUAL,
            objective=objective,
            notes=[] if self.factors.rank == 0 else notes,
        )
        if status == "feasible":
            warn(f"H is valid, but could be proved only within {inverse.gap:.1e} of the optimum.")
        return inverse

    @property
    def tolerance(self) -> float:
        return max(EXACT_RESIDUAL, self.gap / 100)

    def on_pyomo(self, properties: str, objective: str = "l1", notes: Any = ()) -> Inverse:
        driver = self._driver(frozenset())
        model = matrix_model(self.factors, properties)
        if objective == "l21":
            model.size.set_value(model.inverse.norm21)
            model.inverse.split.deactivate()
        try:
            driver.solve(model, features_of(model))
            H, status = polished_inverse(model.inverse, properties) / self.factors.scale, "optimal"
        except TimeLimitError:
            H, status = pseudoinverse(self.factors), "time_limit"
            notes = ["The solver had no answer at the time limit, so H is the pseudoinverse."]
        return verified(
            self.factors,
            H,
            properties,
            status=status,
            solver=driver.name,
            objective=objective,
            notes=notes,
        )

    def _simplest(self, properties: str) -> str:
        """At full rank P1 implies P3 or P4, which splits the problem into small ones."""
        (m, n), r = self.factors.shape, self.factors.rank
        if r == m and properties in ("P1", "P123"):
            return "P13"
        return "P14" if r == n and properties in ("P1", "P124") else properties

    def _engine(self, factors: Factorization) -> Engine:
        return Engine(factors, self.deadline, self.gap, chosen_route(self.options))

    def _driver(self, needs: Features) -> Driver:
        driver = Driver(self.solver, self.options, self.deadline)
        driver.prepare(needs)
        return driver
