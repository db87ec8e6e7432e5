"""One request for an inverse, and who solves its 1-norm problem."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ginv.errors import (
    InfeasibleError,
    InputError,
    NoSuchInverseError,
    SolverError,
    TimeLimitError,
    warn,
)
from pyomo_ginv.io.rank import NOTABLE_RESIDUAL, named
from pyomo_ginv.linalg.affine import TRANSPOSES, inverse_set
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import EXACT_RESIDUAL, penrose_residuals, row_norms
from pyomo_ginv.native.answer import CLOSED_FORM, EXACT_GAP, Answer, Report, silent
from pyomo_ginv.native.basic import stand_in
from pyomo_ginv.native.engine import DEFAULT_GAP, Engine
from pyomo_ginv.native.problem import NONE_ADMISSIBLE_YET, PLAIN, InadmissibleError, Prices
from pyomo_ginv.native.relaxation import NativeRelaxation
from pyomo_ginv.native.routes import chosen_route
from pyomo_ginv.native.row_search import fewest_rows
from pyomo_ginv.native.row_search.fewest_rows import on_fewest_lines
from pyomo_ginv.relaxation import Searching
from pyomo_ginv.results.inverse import Inverse
from pyomo_ginv.results.verify import verified
from pyomo_ginv.runtime import Deadline
from pyomo_ginv.solvers.driver import Driver
from pyomo_ginv.solvers.features import Features
from pyomo_ginv.solvers.matrix import MatrixRelaxation, solve_matrix

# Beyond this HiGHS is no help where the engine fails: its tolerances are coarser.
HIGHS_CONDITION = 1e8
HEURISTIC_NNZ = "A heuristic: an inverse with still fewer nonzeros may exist."


def checked_options(solver_options: Any) -> Mapping[str, Any]:
    if solver_options is not None and not isinstance(solver_options, Mapping):
        raise InputError(f"solver_options must be a dict, not {solver_options!r}.")
    return solver_options or {}


def checked_executor(executor: Any) -> Executor | None:
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            "executor must be a concurrent.futures.Executor; from Dask, client.get_executor()."
        )
    return executor


def is_native(solver: Any) -> bool:
    return isinstance(solver, str) and solver in ("auto", "native", "ginv")


def no_such_inverse(error: InadmissibleError, A: Any, properties: str) -> NoSuchInverseError:
    """`A` has the labels."""
    line = np.array([error.line])
    if error.axis:
        place = f"{named(A.rows, line, 'column')} of H, which serves that row of A,"
    else:
        place = f"the row of H for {named(A.columns, line, 'column')} of A"
    return NoSuchInverseError(
        f"No {properties} inverse fits the bounds and the forbidden entries: {place} is "
        "infeasible. Allow more there, or ask for fewer properties."
    )


def described(answer: Answer, objective: str, scale: float) -> dict[str, Any]:
    """How the engine found its answer, in the terms of an `Inverse`."""
    proved = answer.solved and (objective != "nnz" or answer.route == CLOSED_FORM)
    bound = None if objective == "nnz" else answer.lower_bound
    return {
        "status": "time_limit" if answer.late else "optimal" if proved else "feasible",
        "solver": f"native ({answer.route})",
        "lower_bound": bound and bound / scale,
        "objective": objective,
        "notes": (HEURISTIC_NNZ,) if objective == "nnz" and not proved else (),
    }


def warn_if_unproved(inverse: Inverse) -> Inverse:
    if inverse.status == "feasible" and inverse.gap is not None:
        warn(f"H is valid, but could be proved only within {inverse.gap:.1e} of the optimum.")
    return inverse


@dataclass(frozen=True)
class Job:
    """`prices` are in A's own units."""

    factors: Factorization
    solver: Any
    options: Mapping[str, Any]
    deadline: Deadline
    gap: float = DEFAULT_GAP
    report: Report = silent
    prices: Prices = PLAIN
    executor: Executor | None = None

    @property
    def is_native(self) -> bool:
        return is_native(self.solver)

    @property
    def tolerance(self) -> float:
        return max(EXACT_RESIDUAL, self.gap / 100)

    def relaxation(self, needs: Features) -> Searching:
        if self.is_native:
            return NativeRelaxation(self._engine(), self.prices)
        return MatrixRelaxation(self.factors, self._driver(needs), self.prices, needs)

    def least_norm(self, properties: str, objective: str = "l1") -> Inverse:
        if not self.is_native:
            return self.on_pyomo(properties, objective)
        factors = self.factors
        prices = self.prices.scaled(factors.units, factors.scale)
        try:
            answer = self._engine().least_norm(properties, prices, objective == "nnz")
        except InadmissibleError as error:
            raise no_such_inverse(error, factors, properties) from None
        unproved = not answer.solved and not answer.late
        if unproved and self.solver == "auto" and factors.condition < HIGHS_CONDITION:
            with suppress(SolverError, InputError):  # else the engine's answer, marked as unproved
                note = "The native engine could not certify its answer, so HiGHS was used."
                other = replace(self, solver="highs", options={}).on_pyomo(
                    properties, objective, [note]
                )
                value = self.prices.value(factors.from_scaled(answer.H))
                if other.status != "time_limit" and self.prices.value(other.H) <= value * (
                    1 + EXACT_GAP
                ):
                    return other
        return self._fit_for_uncut(self.from_answer(answer, properties, objective))

    def _fit_for_uncut(self, inverse: Inverse) -> Inverse:
        """In a fading spectrum the optimum may lean on directions that are not quite null."""
        factors, properties = self.factors, inverse.properties
        if not factors.fades or self.prices.restricts:
            return inverse
        if (
            penrose_residuals(replace(factors, A=factors.uncut), inverse.H)["P1"]
            <= NOTABLE_RESIDUAL
        ):
            return inverse
        H = on_fewest_lines(factors, properties, self.deadline)
        value, bound = self.prices.value(H), inverse.lower_bound
        near = bound is not None and value * (1 - self.gap) <= bound
        return verified(
            factors,
            H,
            properties,
            status=inverse.status if near or inverse.status == "time_limit" else "feasible",
            solver=f"native ({fewest_rows.ROUTE})",
            lower_bound=bound,
            value=value,
            objective=inverse.objective,
            notes=["The truncated matrix's optimum would fit A itself poorly; this H fits both."],
        )

    def from_answer(self, answer: Answer, properties: str, objective: str = "l1") -> Inverse:
        factors, how = self.factors, described(answer, objective, self.factors.scale)
        if answer.route == CLOSED_FORM and factors.rank and _is_unique(factors, properties):
            how["notes"] = [
                f"There is nothing to trade: the pseudoinverse is the only {properties} inverse."
            ]
        H = self.prices.clipped(factors.from_scaled(answer.H))
        value = float(row_norms(H).sum()) if objective == "l21" else self.prices.value(H)
        tolerance = self.tolerance if answer.is_rough else EXACT_RESIDUAL
        return warn_if_unproved(
            verified(factors, H, properties, value=value, tolerance=tolerance, **how)
        )

    def on_pyomo(self, properties: str, objective: str = "l1", notes: Any = ()) -> Inverse:
        driver, factors = self._driver(frozenset()), self.factors
        status = "feasible" if objective == "nnz" else "optimal"
        try:
            H = solve_matrix(driver, factors, properties, self.prices, objective)
            if objective == "nnz":
                notes, status = (
                    [*notes, HEURISTIC_NNZ],
                    "time_limit" if self.deadline.passed else status,
                )
        except TimeLimitError:
            if self.prices.restricts:
                raise TimeLimitError(NONE_ADMISSIBLE_YET) from None
            H, status = stand_in(factors, properties), "time_limit"
            notes = ["The solver had no answer at the time limit, so H is not optimized."]
        except InfeasibleError:
            if self.prices.restricts:  # the engine can name the column
                replace(self, solver="native", options={}).least_norm(properties)
            raise
        return verified(
            factors,
            H,
            properties,
            status=status,
            solver=driver.name,
            objective=objective,
            notes=notes,
        )

    def _engine(self) -> Engine:
        route = chosen_route(self.options)
        return Engine(self.factors, self.deadline, self.gap, route, self.executor, self.report)

    def _driver(self, needs: Features) -> Driver:
        driver = Driver(self.solver, self.options, self.deadline)
        driver.prepare(needs)
        return driver


def _is_unique(factors: Factorization, properties: str) -> bool:
    if properties in TRANSPOSES:
        return _is_unique(factors.transposed(), TRANSPOSES[properties])
    return inverse_set(factors, properties).dimension == 0
