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
    UnboundedError,
    warn,
)
from pyomo_ginv.factor.rank import NOTABLE_RESIDUAL
from pyomo_ginv.io.labels import named
from pyomo_ginv.linalg.affine import inverse_set
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import EXACT_RESIDUAL, residuals_as_given, row_norms
from pyomo_ginv.linalg.units import spread
from pyomo_ginv.native.answer import (
    CLARABEL,
    CLOSED_FORM,
    HIGHS,
    Answer,
    Report,
    silent,
    solver_name,
)
from pyomo_ginv.native.basic import stand_in
from pyomo_ginv.native.certify import against_bound
from pyomo_ginv.native.engine import DEFAULT_GAP, Engine
from pyomo_ginv.native.prices import PLAIN, InadmissibleError, Prices
from pyomo_ginv.native.relaxation import NativeRelaxation
from pyomo_ginv.native.routes import chosen_route
from pyomo_ginv.native.search import fewest_rows
from pyomo_ginv.native.search.fewest_rows import on_fewest_lines
from pyomo_ginv.relaxation import Searching
from pyomo_ginv.results.inverse import Inverse
from pyomo_ginv.results.verify import verified
from pyomo_ginv.runtime import Deadline
from pyomo_ginv.solvers.driver import Driver
from pyomo_ginv.solvers.features import Features
from pyomo_ginv.solvers.matrix import MatrixRelaxation, solve_matrix
from pyomo_ginv.status import Status

# Over a wider span of costs, or with free entries, a general solver's tolerances hide some of them,
# and it is given narrowed ones. Its "optimal" then needs the engine's proof.
TRUSTED_SPREAD = 1e4
HANDED_OVER = "The native engine could not certify its own answer, so HiGHS was used."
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


def may_hand_over(solver: Any, options: Mapping[str, Any]) -> bool:
    """Whether the user left it to us who solves."""
    return bool(solver != "native" and chosen_route(options) is None)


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
    status, notes = answer.status, [HANDED_OVER] * (answer.route in (HIGHS, CLARABEL))
    is_heuristic = objective == "nnz" and answer.route != CLOSED_FORM
    if status is Status.UNDECIDED or (is_heuristic and not answer.late):
        status = Status.FEASIBLE  # if it passes the gate
    bound = None if objective == "nnz" else answer.verdict.bound
    return {
        "status": status,
        "solver": solver_name(answer.route),
        "lower_bound": bound and bound / scale,
        "objective": objective,
        "notes": (*notes, *[HEURISTIC_NNZ] * is_heuristic),
    }


def warn_if_unproved(inverse: Inverse) -> Inverse:
    if inverse.status == Status.FEASIBLE and inverse.gap is not None:
        warn(f"H is valid, but could be proved only within {inverse.gap:.1e} of the optimum.")
    elif inverse.status == Status.FEASIBLE and inverse.objective != "nnz":
        warn("H is valid, but could not be proved near the optimum.")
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
        return self._fit_for_uncut(self.from_answer(answer, properties, objective))

    def _fit_for_uncut(self, inverse: Inverse) -> Inverse:
        """In a fading spectrum the optimum may lean on directions that are not quite null."""
        factors, properties = self.factors, inverse.properties
        if not factors.fades or self.prices.restricts:
            return inverse
        if residuals_as_given(factors, inverse.H)["P1"] <= NOTABLE_RESIDUAL:
            return inverse
        H = on_fewest_lines(factors, properties, self.deadline)
        value, bound = self.prices.value(H), inverse.lower_bound
        status = against_bound(value, bound, self.gap).status
        return verified(
            factors,
            H,
            properties,
            status=Status.TIME_LIMIT if inverse.status == Status.TIME_LIMIT else status,
            solver=f"native ({fewest_rows.ROUTE})",
            lower_bound=bound,
            value=value,
            objective=inverse.objective,
            notes=["The truncated matrix's optimum would miss P1 on A itself; this H does not."],
        )

    def from_answer(self, answer: Answer, properties: str, objective: str = "l1") -> Inverse:
        factors, how = self.factors, described(answer, objective, self.factors.scale)
        is_closed = answer.route == CLOSED_FORM and factors.rank
        if is_closed and inverse_set(factors, properties).dimension == 0:
            how["notes"] = [
                f"There is nothing to trade: the pseudoinverse is the only {properties} inverse."
            ]
        H = self.prices.clipped(factors.from_scaled(answer.H))
        value = float(row_norms(H).sum()) if objective == "l21" else self.prices.value(H)
        tolerance = self.tolerance if answer.is_approximate else EXACT_RESIDUAL
        return warn_if_unproved(
            verified(factors, H, properties, value=value, tolerance=tolerance, **how)
        )

    def on_pyomo(self, properties: str, objective: str = "l1") -> Inverse:
        driver, factors, prices = self._driver(frozenset()), self.factors, self.prices
        how: dict[str, Any] = {"solver": driver.name, "objective": objective}
        try:
            H = solve_matrix(driver, factors, properties, prices, objective)
        except TimeLimitError:
            H, name = stand_in(factors, properties, prices, objective)
            note = f"The solver had no answer at the time limit, so H is the {name}."
            return verified(factors, H, properties, status=Status.TIME_LIMIT, notes=[note], **how)
        except (InfeasibleError, UnboundedError):
            raise self._doubted(driver.name, properties) from None
        if objective == "nnz":
            status = Status.TIME_LIMIT if self.deadline.passed else Status.FEASIBLE
            return verified(factors, H, properties, status=status, notes=[HEURISTIC_NNZ], **how)
        costs = prices.costs / factors.units
        is_mild = costs.all() and spread(costs[np.isfinite(costs)]) <= TRUSTED_SPREAD
        if is_mild or objective == "l21":
            return verified(factors, H, properties, status=Status.OPTIMAL, **how)  # on its word
        verdict = against_bound(value := prices.value(H), self._own_bound(properties), self.gap)
        how.update(status=verdict.status, lower_bound=verdict.bound, value=value)
        return warn_if_unproved(verified(factors, H, properties, **how))

    def _own_bound(self, properties: str) -> float | None:
        factors, engine = self.factors, replace(self, solver="auto", options={})._engine()
        with suppress(SolverError):
            answer = engine.least_norm(properties, self.prices.scaled(factors.units, factors.scale))
            return answer.verdict.bound and answer.verdict.bound / factors.scale
        return None

    def _doubted(self, solver: str, properties: str) -> SolverError:
        """The solver finds no optimum. If there is none, the engine proves it, and raises."""
        if self.prices.restricts:
            replace(self, solver="auto", options={}).least_norm(properties)
        return SolverError(
            f"Solver '{solver}' found no optimum for the problem, but it has a solution. Use "
            "solver='auto'."
        )

    def _engine(self) -> Engine:
        route, hands_over = chosen_route(self.options), may_hand_over(self.solver, self.options)
        return Engine(
            self.factors, self.deadline, self.gap, route, self.executor, self.report, hands_over
        )

    def _driver(self, needs: Features) -> Driver:
        driver = Driver(self.solver, self.options, self.deadline)
        driver.prepare(needs)
        return driver
