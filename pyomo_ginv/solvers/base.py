"""What every solver of ours does to be a full Pyomo solver."""

from __future__ import annotations

import ast
import importlib.metadata
import re
import shlex
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.core import Suffix, SymbolMap
from pyomo.opt import Solution as PyomoSolution
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_ginv.errors import warn
from pyomo_ginv.options import reject_unknown
from pyomo_ginv.runtime import Deadline

# Keywords that Pyomo's scripts and other solvers' users pass, and that change nothing here.
IGNORED = (
    *("symbolic_solver_labels", "keepfiles", "report_timing", "warmstart", "suffixes"),
    *("logfile", "solnfile", "file_determinism", "save_results"),
)


@dataclass(frozen=True)
class Found:
    """How a solve ended. Values, duals and reduced costs are pairs of a component and a number."""

    condition: Any
    message: str = ""
    objective: float | None = None
    values: Sequence[tuple[Any, float]] = ()
    duals: Sequence[tuple[Any, float]] = ()
    reduced_costs: Sequence[tuple[Any, float]] = ()


class OwnSolver:
    name = ""
    _records = False

    def __init__(self, options: Mapping[str, Any] | None = None, **_: Any) -> None:
        self.options = Bunch(**(options or {}))
        self._found = Found(TerminationCondition.unknown)

    def __enter__(self) -> OwnSolver:
        self._records = True  # as the pyomo command does, which then reads `model.solutions`
        return self

    def __exit__(self, *_: object) -> None:
        self._found = Found(TerminationCondition.unknown)

    def available(self, exception_flag: bool = True) -> bool:  # noqa: FBT001, FBT002 (Pyomo's)
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        text = importlib.metadata.version(self.distribution)
        return tuple(int(part) for part in re.findall(r"\d+", text)[:3])

    @property
    def distribution(self) -> str:
        return "pyomo_ginv"

    def warm_start_capable(self) -> bool:
        """The values in a model are not used as a start."""
        return False

    def default_variable_value(self) -> None:
        return None

    def set_options(self, options: Any) -> None:
        """From a mapping, or from text such as "a=1 b=2"."""
        if not isinstance(options, str):
            self.options.update(
                {key: item for key, item in dict(options.items()).items() if item is not None}
            )
            return
        for key, _, text in (word.partition("=") for word in shlex.split(options)):
            self.options[key] = text
            with suppress(ValueError, SyntaxError):
                self.options[key] = ast.literal_eval(text)

    def config_block(self, init: bool = False) -> Any:  # noqa: FBT001, FBT002 (Pyomo's)
        from pyomo.scripting.solve_config import default_config_block

        return default_config_block(self, init)[0]

    def run(self, model: Any, options: dict[str, Any], deadline: Deadline, tee: bool) -> Found:  # noqa: FBT001 (released)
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
        reject_unknown(others, IGNORED, "solve")
        self.available()
        started, self._model = time.perf_counter(), model
        found = self._found = self.run(
            model, {**self.options, **(options or {})}, Deadline.after(timelimit), tee=tee
        )
        results = SolverResults()
        solver, solved = results.solver, found.condition == TerminationCondition.optimal
        solver.name, solver.termination_condition, solver.message = (
            self.name,
            found.condition,
            found.message,
        )
        solver.status = (
            SolverStatus.ok
            if solved or found.condition == TerminationCondition.feasible
            else SolverStatus.warning
        )
        solver.wallclock_time = time.perf_counter() - started
        if solved:
            results.problem.lower_bound = results.problem.upper_bound = found.objective
        if not load_solutions:
            _attach(results, found)
        elif found.values and self._records and hasattr(model, "solutions"):
            _attach(results, found)
            model.solutions.load_from(results)
            results.solution.clear()
        elif found.values or solved:
            self.load_vars()
        else:
            reason = found.message or f"Solver '{self.name}' ended with {found.condition}."
            warn(f"{reason} Nothing was loaded: the model keeps its earlier values.")
        return results

    def load_vars(self) -> None:
        """Load the last solution into the model, after ``solve(load_solutions=False)``."""
        for variable, number in self._found.values:
            variable.set_value(number, skip_validation=True)
        load_suffixes(self._model, {"dual": self._found.duals, "rc": self._found.reduced_costs})


def imported_suffixes(model: Any) -> Iterator[Any]:
    return (s for s in model.component_objects(Suffix, active=True) if s.import_enabled())


def load_suffixes(model: Any, found: Mapping[str, Iterable[tuple[Any, float]]]) -> None:
    """What is not given anew is cleared, since it belongs to an earlier solution."""
    for suffix in imported_suffixes(model):
        suffix.clear_all_values()
        if suffix.parent_block() is model:
            suffix.update(found.get(suffix.local_name, ()))


def _attach(results: Any, found: Found) -> None:
    """So that ``model.solutions.load_from(results)`` loads it."""
    if not found.values:
        return
    solution, symbols = PyomoSolution(), SymbolMap()
    is_optimal = found.condition == TerminationCondition.optimal
    solution.status = SolutionStatus.optimal if is_optimal else SolutionStatus.feasible
    for table, key, pairs in (
        (solution.variable, "Value", found.values),
        (solution.variable, "Rc", found.reduced_costs),
        (solution.constraint, "Dual", found.duals),
    ):
        for component, number in pairs:
            symbol = symbols.getSymbol(component, lambda item: f"x{id(item)}")
            table[symbol] = {**table.get(symbol, {}), key: number}
    results.solution.insert(solution)
    # `load_from` has no other way to be told the symbols; Pyomo's own solvers set this too.
    results._smap = symbols
