"""Clarabel, SCS and MOSEK's conic interface as Pyomo solvers, through CVXPY."""

from __future__ import annotations

import importlib.util
import warnings
from collections.abc import Mapping
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.opt import SolverFactory, SolverResults, SolverStatus, TerminationCondition

from pyomo_ginv.errors import SolverError, UnsuitableSolverError
from pyomo_ginv.options import reject_unknown

_CONDITIONS = {
    "optimal": TerminationCondition.optimal,
    "optimal_inaccurate": TerminationCondition.feasible,
    "infeasible": TerminationCondition.infeasible,
    "infeasible_inaccurate": TerminationCondition.infeasible,
    "unbounded": TerminationCondition.unbounded,
    "unbounded_inaccurate": TerminationCondition.unbounded,
    "infeasible_or_unbounded": TerminationCondition.infeasibleOrUnbounded,
    "user_limit": TerminationCondition.maxIterations,
}


class ConicBridge:
    """Solves continuous linear, convex quadratic and conic models. It loads no duals."""

    name = ""
    backend = ""
    # The stopping rule of the methods is 1e-6, so the solves must be well below that.
    defaults: Mapping[str, Any] = {}

    def __init__(self, options: Mapping[str, Any] | None = None, **_: Any) -> None:
        self.options = Bunch(**(options or {}))
        self._values: list[tuple[Any, float]] = []

    def __enter__(self) -> ConicBridge:
        return self

    def __exit__(self, *_: object) -> None:
        self._values = []

    def available(self, exception_flag: bool = True) -> bool:
        found = all(importlib.util.find_spec(name) for name in ("cvxpy", self.backend.lower()))
        if exception_flag and not found:
            raise UnsuitableSolverError(
                f"Solver '{self.name}' is not installed: pip install cvxpy {self.backend.lower()}"
            )
        return found

    def license_is_valid(self) -> bool:
        return True

    def time_option(self, seconds: float) -> dict[str, Any]:
        raise NotImplementedError

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        timelimit: float | None = None,
        options: Mapping[str, Any] | None = None,
        **others: Any,
    ) -> SolverResults:
        reject_unknown(others, ["symbolic_solver_labels", "keepfiles", "report_timing"], "solve")
        self.available()
        from pyomo_ginv.solvers.conic.form import ConicForm  # importing CVXPY takes a second

        form = ConicForm(model, self.name)
        limit = {} if timelimit is None else self.time_option(timelimit)
        given = {"verbose": tee, **limit, **self.options, **(options or {})}
        try:
            self._run(form.problem, {**self.defaults, **given})
            too_tight = form.problem.status == "optimal_inaccurate"
        except SolverError:
            too_tight = True
        if too_tight:  # our tolerances are out of reach here; the solver's own may not be
            self._run(form.problem, given)

        results = SolverResults()
        condition = _CONDITIONS.get(form.problem.status, TerminationCondition.error)
        solved = condition in (TerminationCondition.optimal, TerminationCondition.feasible)
        results.solver.name, results.solver.termination_condition = self.name, condition
        results.solver.status = SolverStatus.ok if solved else SolverStatus.warning
        self._values = []
        if solved:
            self._values = list(zip(form.variables, form.x.value.tolist(), strict=False))
            results.problem.lower_bound = form.sign * float(form.problem.value)
            results.problem.upper_bound = results.problem.lower_bound
        if load_solutions:
            self.load_vars()
        return results

    def _run(self, problem: Any, settings: Mapping[str, Any]) -> None:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")  # see the status
                problem.solve(solver=self.backend, warm_start=False, **settings)
        except Exception as error:  # each backend has exceptions of its own
            raise SolverError(
                f"Solver '{self.name}' failed: {error} Check its options, or try another of "
                "'clarabel' and 'scs'."
            ) from error

    def load_vars(self) -> None:
        """Load the last solution into the model, after ``solve(load_solutions=False)``."""
        for variable, value in self._values:
            variable.set_value(value, skip_validation=True)


@SolverFactory.register("clarabel", doc="Clarabel, through pyomo_ginv's conic bridge")
class Clarabel(ConicBridge):
    name, backend = "clarabel", "CLARABEL"
    defaults: Mapping[str, Any] = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}

    def time_option(self, seconds: float) -> dict[str, Any]:
        return {"time_limit": seconds}


@SolverFactory.register("scs", doc="SCS, through pyomo_ginv's conic bridge")
class Scs(ConicBridge):
    name, backend = "scs", "SCS"
    defaults: Mapping[str, Any] = {"eps_abs": 1e-7, "eps_rel": 1e-7}

    def time_option(self, seconds: float) -> dict[str, Any]:
        return {"time_limit_secs": seconds}


@SolverFactory.register("mosek_conic", doc="MOSEK with cones, through pyomo_ginv's conic bridge")
class MosekConic(ConicBridge):
    name, backend = "mosek_conic", "MOSEK"

    def license_is_valid(self) -> bool:
        import mosek

        try:
            with mosek.Env() as environment:
                environment.checkoutlicense(mosek.feature.pts)
        except mosek.Error:
            return False
        return True

    def time_option(self, seconds: float) -> dict[str, Any]:
        return {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}}
