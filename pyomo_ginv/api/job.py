"""One request for an inverse, and who solves its 1-norm problem."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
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
from pyomo_ginv.factor.sparse import Components, SparseFactorization
from pyomo_ginv.io.labels import named
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import residuals_as_given, row_norms
from pyomo_ginv.linalg.noise import noise_of
from pyomo_ginv.linalg.symmetric import symmetric_part
from pyomo_ginv.linalg.units import spread
from pyomo_ginv.native.basic_inverses import fallback_inverse
from pyomo_ginv.native.certify import verdict_from_bound
from pyomo_ginv.native.plan.choice import chosen_route
from pyomo_ginv.native.plan.settings import Settings
from pyomo_ginv.native.plan.solve import solve
from pyomo_ginv.native.problem import Block, Problem
from pyomo_ginv.native.relaxation import NativeRelaxation
from pyomo_ginv.native.search import fewest_rows
from pyomo_ginv.native.search.fewest_rows import sparsest_basic_inverse
from pyomo_ginv.native.solution import CLARABEL, CLOSED_FORM, HIGHS, Solution, solver_name
from pyomo_ginv.native.weights import UNWEIGHTED, InfeasibleBoundsError, WeightsAndBounds
from pyomo_ginv.relaxation import Searching
from pyomo_ginv.results.inverse import Inverse
from pyomo_ginv.results.verify import verify_inverse
from pyomo_ginv.runtime.deadline import Deadline
from pyomo_ginv.runtime.progress import Report, silent
from pyomo_ginv.solvers.driver import Driver
from pyomo_ginv.solvers.features import Features
from pyomo_ginv.solvers.matrix import MatrixRelaxation, needs_of, solve_matrix
from pyomo_ginv.status import Status
from pyomo_ginv.tolerances import DEFAULT_GAP, EXACT_RESIDUAL, NOTABLE_RESIDUAL

# Over a wider span of costs, or with free entries, a general solver's tolerances hide some of them,
# and it is given narrowed ones. Its "optimal" then needs the engine's proof, as under max_noise.
TRUSTED_SPREAD = 1e4
HANDED_OVER = "The native engine could not certify its own answer, so {} was used."
HEURISTIC_P1 = (
    "A heuristic: H is the best that leaves out the most central of A's dependent lines. Another "
    "choice may give a lower 1-norm, typically by a few percent."
)
HEURISTIC_NNZ = "A heuristic: an inverse with still fewer nonzeros may exist."


def checked_options(solver_options: object) -> Mapping[str, Any]:
    if solver_options is not None and not isinstance(solver_options, Mapping):
        raise InputError(f"solver_options must be a dict, not {solver_options!r}.")
    return solver_options or {}


def checked_executor(executor: object) -> Executor | None:
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            "executor must be a concurrent.futures.Executor; from Dask, client.get_executor()."
        )
    return executor


def is_native(solver: object) -> bool:
    return isinstance(solver, str) and solver in ("auto", "native", "ginv")


def engine_settings(
    solver: object,
    options: Mapping[str, object],
    deadline: Deadline,
    gap: float,
    executor: Executor | None,
    report: Report,
) -> Settings:
    route = chosen_route(options)
    is_left_to_us = bool(solver != "native" and route is None)
    return Settings(
        deadline,
        gap,
        route=route,
        allows_general_solver=is_left_to_us,
        executor=executor,
        report=report,
    )


def optimum_of(block: Block, settings: Settings) -> Inverse:
    """By the engine, and checked."""
    factors = block.factors
    assert not isinstance(factors, SparseFactorization)
    try:
        found = solve(Problem([block]), settings)
    except InfeasibleBoundsError as error:
        raise _no_such_inverse(factors, block, error) from None
    objective, H, status = block.objective, found.H, found.status
    H = symmetric_part(H) if block.symmetric else H
    is_heuristic = objective == "nnz" and found.route != CLOSED_FORM
    if status is Status.UNDECIDED or (is_heuristic and not found.timed_out):
        status = Status.FEASIBLE  # if it passes the gate
    inverse = verify_inverse(
        factors,
        H,
        block.properties,
        status=status,
        solver=solver_name(found.route),
        lower_bound=None if objective == "nnz" or found.is_heuristic else found.verdict.bound,
        value=float(row_norms(H).sum()) if objective == "l21" else block.weights.value(H),
        tolerance=max(EXACT_RESIDUAL, settings.gap / 100 * found.is_approximate),
        objective=objective,
        notes=_notes(block, found) + [HEURISTIC_NNZ] * is_heuristic,
        max_noise=block.max_noise,
    )
    return inverse if found.is_heuristic else warn_if_unproved(inverse)


def _notes(block: Block, found: Solution) -> list[str]:
    if found.is_heuristic:
        return [HEURISTIC_P1]
    is_settled = found.route == CLOSED_FORM and not block.is_sparse and not block.space.dimension
    if is_settled and block.factors.rank:
        only = f"the pseudoinverse is the only {block.properties} inverse"
        return [f"There is nothing to trade: {only}."]
    helper = {HIGHS: "HiGHS", CLARABEL: "Clarabel"}.get(found.route)
    return [HANDED_OVER.format(helper)] if helper else []


def _no_such_inverse(
    A: Factorization | Components, block: Block, error: InfeasibleBoundsError
) -> NoSuchInverseError:
    properties = block.properties
    if block.max_noise is not None:
        return NoSuchInverseError(
            f"No {properties} inverse with a noise of at most {block.max_noise:.10g} fits the "
            "bounds and the forbidden entries. Raise max_noise or leave it out, or allow more "
            "entries and wider bounds."
        )
    lines = np.array([error.line])
    if error.is_row:
        place = f"the row of H for {named(A.columns, lines, 'column')} of A"
    else:
        place = f"{named(A.rows, lines, 'column')} of H, which serves that row of A,"
    return NoSuchInverseError(
        f"No {properties} inverse fits the bounds and the forbidden entries: {place} is "
        "infeasible. Allow more there, or ask for fewer properties."
    )


def warn_if_unproved(inverse: Inverse) -> Inverse:
    if inverse.status == Status.FEASIBLE and inverse.gap is not None:
        warn(f"H is valid, but could be proved only within {inverse.gap:.1e} of the optimum.")
    elif inverse.status == Status.FEASIBLE and inverse.objective != "nnz":
        warn("H is valid, but could not be proved near the optimum.")
    return inverse


@dataclass(frozen=True)
class Job:
    """`weights` are in A's own units."""

    factors: Factorization
    solver: Any
    options: Mapping[str, Any]
    deadline: Deadline
    gap: float = DEFAULT_GAP
    report: Report = silent
    weights: WeightsAndBounds = UNWEIGHTED
    executor: Executor | None = None
    max_noise: float | None = None
    symmetric: bool = False

    @property
    def is_native(self) -> bool:
        return is_native(self.solver)

    @property
    def settings(self) -> Settings:
        return engine_settings(
            self.solver, self.options, self.deadline, self.gap, self.executor, self.report
        )

    @property
    def tolerance(self) -> float:
        return max(EXACT_RESIDUAL, self.gap / 100)

    def relaxation(self, needs: Features) -> Searching:
        if self.is_native:
            return NativeRelaxation(self.factors, self.weights, self.settings)
        return MatrixRelaxation(self.factors, self._driver(needs), self.weights, needs)

    def least_norm(self, properties: str, objective: str = "l1") -> Inverse:
        if not self.is_native:
            return self.on_pyomo(properties, objective)
        inverse = optimum_of(self._piece(properties, objective), self.settings)
        return inverse if objective == "l21" else self._fit_for_uncut(inverse)

    def _piece(self, properties: str, objective: str = "l1") -> Block:
        return Block(
            self.factors,
            properties,
            self.weights,
            objective=objective,
            max_noise=self.max_noise,
            symmetric=self.symmetric,
        )

    def _fit_for_uncut(self, inverse: Inverse) -> Inverse:
        """In a fading spectrum the optimum may lean on directions that are not quite null."""
        factors, properties = self.factors, inverse.properties
        if not factors.lacks_spectral_gap or self.weights.is_constrained or self.symmetric:
            return inverse
        if residuals_as_given(factors, inverse.H)["P1"] <= NOTABLE_RESIDUAL:
            return inverse
        H = sparsest_basic_inverse(factors, properties, self.deadline)
        if self.max_noise is not None and noise_of(factors, H) > self.max_noise:
            return inverse
        value, bound = self.weights.value(H), inverse.lower_bound
        status = verdict_from_bound(value, bound, self.gap).status
        return verify_inverse(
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

    def on_pyomo(self, properties: str, objective: str = "l1") -> Inverse:
        block = self._piece(properties, objective)
        driver, factors, weights = self._driver(needs_of(block)), self.factors, self.weights
        checked = partial(
            verify_inverse,
            factors,
            properties=properties,
            solver=driver.name,
            objective=objective,
            max_noise=self.max_noise,
        )
        try:
            H = solve_matrix(driver, block)
        except TimeLimitError:
            H, name = fallback_inverse(block)
            H = symmetric_part(H) if self.symmetric else H
            note = f"The solver had no answer at the time limit, so H is the {name}."
            return checked(H, status=Status.TIME_LIMIT, notes=[note])
        except (InfeasibleError, UnboundedError):
            raise self._doubted(driver.name, properties) from None
        H = symmetric_part(H) if self.symmetric else H
        if objective == "nnz":
            status = Status.TIME_LIMIT if self.deadline.passed else Status.FEASIBLE
            return checked(H, status=status, notes=[HEURISTIC_NNZ])
        costs = weights.costs / factors.units
        is_mild = costs.all() and spread(costs[np.isfinite(costs)]) <= TRUSTED_SPREAD
        if (is_mild and self.max_noise is None) or objective == "l21":
            return checked(H, status=Status.OPTIMAL)  # on its word
        verdict = verdict_from_bound(
            value := weights.value(H), self._own_bound(properties), self.gap
        )
        return warn_if_unproved(
            checked(H, status=verdict.status, lower_bound=verdict.bound, value=value)
        )

    def _own_bound(self, properties: str) -> float | None:
        problem = Problem([self._piece(properties)])
        with suppress(SolverError):
            return solve(problem, replace(self, solver="auto", options={}).settings).verdict.bound
        return None

    def _doubted(self, solver: str, properties: str) -> SolverError:
        """The solver finds no optimum. If there is none, the engine proves it, and raises."""
        if self.weights.is_constrained:
            replace(self, solver="auto", options={}).least_norm(properties)
        return SolverError(
            f"Solver '{solver}' found no optimum for the problem, but it has a solution. Use "
            "solver='auto'."
        )

    def _driver(self, needs: Features) -> Driver:
        driver = Driver(self.solver, self.options, self.deadline)
        driver.prepare(needs)
        return driver
