"""Solve one model again and again with any Pyomo solver, and explain every failure."""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping
from typing import Any

from pyomo.core import Constraint, Objective, Var
from pyomo.opt import TerminationCondition

from pyomo_ginv.errors import (
    InfeasibleError,
    InputError,
    SolverError,
    UnboundedError,
    UnsuitableSolverError,
)
from pyomo_ginv.runtime import Deadline
from pyomo_ginv.solvers import catalog
from pyomo_ginv.solvers.conic.bridge import ConicBridge
from pyomo_ginv.solvers.features import Features

# Pyomo's temporary files and captured output are process-wide.
PYOMO_LOCK = threading.RLock()
_OPTIMAL = (
    TerminationCondition.optimal,
    TerminationCondition.locallyOptimal,
    TerminationCondition.globallyOptimal,
)


class Driver:
    """`wanted` is "auto", a solver's name or a solver object."""

    def __init__(self, wanted: Any, options: Mapping[str, Any] | None, deadline: Deadline) -> None:
        if not isinstance(wanted, str) and not hasattr(wanted, "solve"):
            raise InputError(f"solver must be a name or a Pyomo solver object, not {wanted!r}.")
        self.wanted, self.options, self.deadline = wanted, dict(options or {}), deadline
        self.name = ""
        self._solver: Any = None
        self._needs: Features | None = None
        self._mirror: _Mirror | None = None

    def portable(self) -> Driver:
        """A driver for another process. Solver objects do not pickle; their names do."""
        if isinstance(self.wanted, str):
            return Driver(self.wanted, self.options, self.deadline)
        options = {**dict(getattr(self.wanted, "options", {}).items()), **self.options}
        return Driver(_name_of(self.wanted), options, self.deadline)

    def prepare(self, needs: Features) -> None:
        """Make sure that there is a solver for a problem with these features."""
        if needs == self._needs:
            return
        with PYOMO_LOCK:
            if not isinstance(self.wanted, str):
                name, solver = _name_of(self.wanted), self.wanted
            else:
                name = catalog.pick(needs) if self.wanted == "auto" else self.wanted
                name = catalog.interface(name, needs)
                solver = self._solver if name == self.name else catalog.make(name)
            catalog.require(solver, name, needs)
        if solver is not self._solver:
            self._mirror = _Mirror(solver) if _needs_telling(solver) else None
        self.name, self._solver, self._needs = name, solver, needs

    def solve(self, model: Any, needs: Features) -> None:
        """Solve to optimality and load the solution."""
        self.prepare(needs)
        self.deadline.enforce()
        with PYOMO_LOCK, catalog.quiet_pyomo():
            try:
                results = self._run(model)
            except Exception as error:  # each interface has exceptions of its own
                self.deadline.enforce()
                if isinstance(error, SolverError):
                    raise
                raise self._explain(error, needs) from error
            self._require_optimal(results.solver.termination_condition, needs)
            if self._mirror is None and len(results.solution):
                model.solutions.load_from(results)
            else:
                self._solver.load_vars()

    def _run(self, model: Any) -> Any:
        keywords: dict[str, Any] = {"load_solutions": False}
        options = dict(self.options)
        if isinstance(self.wanted, str) and self.name == "highs":
            options.setdefault("output_flag", False)  # or it prints while the model is updated
        if math.isfinite(seconds := self.deadline.remaining):
            if catalog.family_of(self.name) is catalog.FAMILIES["gurobi"]:
                options.setdefault("TimeLimit", max(seconds, 0))
            else:
                keywords["timelimit"] = max(1, math.ceil(seconds))  # GLPK takes whole seconds
        if options:
            keywords["options"] = options
        if self._mirror is not None:
            self._mirror.update(model)
            keywords["save_results"] = False
        return self._solver.solve(model, **keywords)

    def _explain(self, error: Exception, needs: Features) -> SolverError:
        instead, text = catalog.alternatives(needs, self.name), str(error).strip()
        if "size-limited" in text or "too large" in text.lower():
            return UnsuitableSolverError(
                f"The model is past the size limit of the licence of solver '{self.name}': "
                f"{text} {instead}"
            )
        return SolverError(f"Solver '{self.name}' failed: {text.rstrip('.')}. {instead}")

    def _require_optimal(self, condition: Any, needs: Features) -> None:
        if condition in _OPTIMAL:
            return
        if condition == TerminationCondition.other and self.name == "glpk":
            condition = TerminationCondition.infeasibleOrUnbounded  # its presolver's verdict
        if condition in (
            TerminationCondition.infeasible,
            TerminationCondition.infeasibleOrUnbounded,
        ):
            verdict = "infeasible" + " or unbounded" * (
                condition != TerminationCondition.infeasible
            )
            raise InfeasibleError(
                f"Solver '{self.name}' found the model {verdict}. The Penrose equations alone "
                "always have a solution, so loosen the other constraints and bounds on H."
            )
        if condition == TerminationCondition.unbounded:
            raise UnboundedError(
                f"Solver '{self.name}' found the model unbounded. Minimize the block's norm1, or "
                "bound the variables."
            )
        self.deadline.enforce()
        # The bridge says "feasible" just short of our tight tolerances; H is checked afterwards.
        if condition == TerminationCondition.feasible and isinstance(self._solver, ConicBridge):
            return
        raise SolverError(
            f"Solver '{self.name}' stopped without an optimum: {condition}. Check "
            f"solver_options. {catalog.alternatives(needs, self.name)}"
        )


def _name_of(solver: Any) -> str:
    name = getattr(solver, "name", None)
    if isinstance(name, str) and name != "LegacySolver":
        return name
    # The appsi interfaces carry no name, but their class is called after the solver.
    classes = [kind.__name__.lower() for kind in type(solver).__mro__]
    return next((f"appsi_{found}" for found in classes if found in catalog.FAMILIES), classes[0])


def _needs_telling(solver: Any) -> bool:
    from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

    return isinstance(solver, PersistentSolver)


class _Mirror:
    """Tells a classic persistent solver what changed; newer interfaces find out by themselves."""

    def __init__(self, solver: Any) -> None:
        self._solver = solver
        self._model: Any = None
        self._variables: dict[int, Any] = {}
        self._rows: dict[int, Any] = {}

    def update(self, model: Any) -> None:
        solver = self._solver
        variables = {id(v): v for v in model.component_data_objects(Var)}
        rows = {id(c): c for c in model.component_data_objects(Constraint, active=True)}
        if model is not self._model or not self._variables.keys() <= variables.keys():
            solver.set_instance(model)
        else:
            for row in _only_in(self._rows, rows):
                solver.remove_constraint(row)
            for variable in _only_in(variables, self._variables):
                solver.add_var(variable)
            for row in _only_in(rows, self._rows):
                solver.add_constraint(row)
            solver.set_objective(next(model.component_data_objects(Objective, active=True)))
        self._model, self._variables, self._rows = model, variables, rows


def _only_in(these: dict[int, Any], those: dict[int, Any]) -> list[Any]:
    return [component for key, component in these.items() if key not in those]
