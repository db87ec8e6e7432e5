"""A Pyomo model as a `Problem`, and the way back to its variables."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from pyomo.core import Constraint, Objective, Var, minimize, value
from pyomo.core.expr import replace_expressions
from pyomo.repn import generate_standard_repn

from pyomo_ginv.blocks.norm21 import unused_cones
from pyomo_ginv.errors import (
    InaccurateError,
    InputError,
    TimeLimitError,
    UndecidedError,
    UnsuitableSolverError,
)
from pyomo_ginv.linalg.arrays import Array, Sparse
from pyomo_ginv.linalg.measures import row_norms
from pyomo_ginv.native.backends.interior.bordered.elimination import MOST_DENSE_LINES
from pyomo_ginv.native.prices import Prices
from pyomo_ginv.native.problem import Problem
from pyomo_ginv.native.side import Side, TooManyRows
from pyomo_ginv.native.solution import Solution
from pyomo_ginv.runtime import LATE
from pyomo_ginv.solvers.features import refuse_logic
from pyomo_ginv.solvers.structured.blocks import Unit, find_units
from pyomo_ginv.solvers.structured.expressions import add_linear, completed, refusal, square_root
from pyomo_ginv.status import Status
from pyomo_ginv.transforms.objective import ADDITIONS, own_objective, terms_under

# Kinds of component that constrain nothing, or that are read here.
KNOWN = (
    *("Block", "Var", "Param", "Set", "SetOf", "RangeSet", "Expression", "Objective", "Constraint"),
    *("Suffix", "ExternalFunction", "BooleanVar", "BuildAction", "BuildCheck", "Port"),
)
# What a row may be off by at the answer, beside its largest term.
ROW_TOLERANCE = 1e-7
# A constant this many times the objective comes from squares that were multiplied out, and costs
# digits that the user's own expression keeps.
CANCELLING = 1e4


class Reading:
    """`cleared` are blocks to read as after ginv.reset."""

    def __init__(self, model: Any, cleared: Sequence[Any] = ()) -> None:
        _refuse_unknown_components(model)
        self._cleared = cleared
        self.units = find_units(model, set(map(id, cleared)))
        self._idle_cones = unused_cones(model)
        self._variables = [entry for unit in self.units for entry in unit.entries.ravel().tolist()]
        self._entries = len(self._variables)
        self._columns = {id(variable): at for at, variable in enumerate(self._variables)}
        # Until `_merged`, the two parts of each entry are columns of their own.
        self._split = np.flatnonzero(
            np.concatenate([np.full(u.entries.size, u.positive is not None) for u in self.units])
        )
        for side in ("positive", "negative"):
            self._index(
                [
                    v
                    for u in self.units
                    if u.positive is not None
                    for v in getattr(u, side).ravel().tolist()
                ]
            )
        self._first_own = len(self._variables)
        self._forbidden = {
            id(v): part
            for u in self.units
            for part in (u.penalty, u.nuclear)
            if part is not None
            for v in part.component_data_objects(Var)
        }
        rows, lower, upper = self._read_rows(model)
        linear, hessian = self._read_objective(model)
        rows.resize((rows.shape[0], len(self._variables)))
        self.problem = self._merged(rows, lower, upper, linear, hessian)

    def _index(self, variables: Sequence[Any]) -> list[int]:
        columns, known = self._columns, self._variables
        for variable in variables:
            if id(variable) not in columns:
                columns[id(variable)] = len(known)
                known.append(variable)
        return [columns[id(variable)] for variable in variables]

    def _read_rows(self, model: Any) -> tuple[Sparse, Array, Array]:
        skipped = {id(constraint) for unit in self.units for constraint in unit.replaced}
        added = (block.component(ADDITIONS) for block in self._cleared)
        for holder in (*self._idle_cones, *(part for part in added if part is not None)):
            skipped.update(map(id, holder.component_objects(Constraint)))
        wanted = (
            c for c in model.component_objects(Constraint, active=True) if id(c) not in skipped
        )
        self.constraints = [
            row for c in wanted for row in c.values() if row.active and row.parent_block().active
        ]
        variables: list[Any] = []
        coefficients: list[float] = []
        starts, limits = [0], []
        for row in self.constraints:
            lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
            constant = add_linear(body, 1.0, variables, coefficients, row)
            starts.append(len(variables))
            limits.append(
                (
                    -np.inf if lower is None else lower - constant,
                    np.inf if upper is None else upper - constant,
                )
            )
        if self._forbidden and (
            part := next(
                (self._forbidden[id(v)] for v in variables if id(v) in self._forbidden), None
            )
        ):
            raise refusal(f"constraints on the variables of '{part.name}'")
        columns = self._index(variables)
        rows = scipy.sparse.csr_array(
            (coefficients, columns, starts), (len(limits), len(self._variables)), float
        )
        rows.sum_duplicates()
        rows.eliminate_zeros()
        lower, upper = np.array(limits, float).reshape(-1, 2).T
        if not np.isfinite(rows.data).all() or np.isnan([lower, upper]).any():
            bad = np.isnan(lower) | np.isnan(upper) | ~np.isfinite(abs(rows).sum(axis=1))
            raise InputError(
                f"Constraint '{self.constraints[int(bad.argmax())].name}' holds a number that is "
                "not finite."
            )
        return rows, lower, upper

    def _read_objective(self, model: Any) -> tuple[Array, Sparse]:
        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) > 1 and not self._cleared:
            raise refusal(
                f"several active objectives, such as '{objectives[0].name}' and "
                f"'{objectives[1].name}'",
                "Deactivate all but one.",
            )
        self.objective = (
            own_objective(model) if self._cleared else objectives[0] if objectives else None
        )
        self.sign = -1 if self.objective is not None and self.objective.sense != minimize else 1
        expression = 0 if self.objective is None else self.objective.expr
        if self._cleared and (others := terms_under(model, self._cleared)):
            raise refusal(f"'{others[0].name}', a penalty on a block that is no target")
        form = generate_standard_repn(expression, quadratic=True)
        if form.nonlinear_expr is not None:
            raise refusal(f"'{self.objective.name}', which is neither linear nor quadratic")  # type: ignore[union-attr]
        slopes = {
            id(v): self.sign * c for v, c in zip(form.linear_vars, form.linear_coefs, strict=True)
        }
        bends = {
            (id(a), id(b)): self.sign * c
            for (a, b), c in zip(form.quadratic_vars, form.quadratic_coefs, strict=True)
        }
        for unit in self.units:
            _take_weights(unit, slopes, bends)
        own = [v for v in form.linear_vars if id(v) in slopes]
        pairs = [pair for pair in form.quadratic_vars if (id(pair[0]), id(pair[1])) in bends]
        for variable in (*own, *(v for pair in pairs for v in pair)):
            if id(variable) in self._forbidden:
                raise refusal(f"an objective with terms of its own on '{variable.name}'")
        columns, first, second = (
            self._index(own),
            *(self._index([pair[k] for pair in pairs]) for k in (0, 1)),
        )
        count = len(self._variables)
        half = scipy.sparse.coo_array(
            (list(bends.values()), (np.array(first, int), np.array(second, int))),
            (count, count),
            float,
        )
        self._constant = self.sign * float(form.constant)
        return np.bincount(np.array(columns, int), list(slopes.values()), count).astype(
            float
        ), scipy.sparse.csr_array(half + half.T)

    def _merged(
        self, rows: Sparse, lower: Array, upper: Array, linear: Array, hessian: Sparse
    ) -> Problem:
        """Write positive = H + negative; drop `negative` too where it can only be max(-H, 0)."""
        entries, split, total = self._entries, self._split, len(self._variables)
        least, most = self._bounds = _bounds_of(self._variables)
        positive, negative = entries + np.arange(2 * len(split)).reshape(2, -1)
        used = np.zeros(total, bool)
        used[rows.indices] = used[hessian.indices] = True
        used[entries:] |= (least[entries:] != 0) | (most[entries:] < 0)
        width = linear[positive] + linear[negative]
        explicit = used[positive] | used[negative] | (width < 0)
        plain, kept = ~explicit, np.r_[negative[explicit], self._first_own : total]
        # From w to the model's variables, but for the parts that are read off H.
        size, new = entries + len(kept), entries + np.arange(explicit.sum())
        into = np.r_[np.arange(entries), kept, positive[explicit], positive[explicit]]
        self._expansion = scipy.sparse.csr_array(
            (np.ones(len(into)), (into, np.r_[np.arange(size), split[explicit], new])),
            shape=(total, size),
        )
        self._plain = split[plain], positive[plain], negative[plain]
        costs, slopes = np.zeros(entries), self._expansion.T @ linear
        costs[split[plain]] = width[plain] / 2
        slopes[split[plain]] += (linear[positive] - linear[negative])[plain] / 2
        least, most = least.copy(), most.copy()
        least[split[plain]] = np.maximum(least[split[plain]], -most[negative[plain]])
        most[split[plain]] = np.minimum(most[split[plain]], most[positive[plain]])
        bounded = np.isfinite(least) | np.isfinite(most)
        bounded[positive[plain]] = bounded[negative[plain]] = False
        self._bounded = np.flatnonzero(bounded)
        self._rows, self._limits, self._linear, self._hessian = (
            rows,
            (lower, upper),
            linear,
            hessian,
        )
        limited = scipy.sparse.vstack(
            [rows @ self._expansion, self._expansion[self._bounded]], "csr"
        )
        limited.eliminate_zeros()
        squares = square_root(self._expansion.T @ hessian @ self._expansion, self.objective)
        slopes, targets = completed(squares, slopes)
        side = Side(
            slopes,
            squares,
            targets,
            scipy.sparse.csr_array(limited),
            np.r_[lower, least[bounded]],
            np.r_[upper, most[bounded]],
            np.r_[split[explicit], np.full(total - self._first_own, -1)],
            self._constant,
        )
        pieces = [unit.piece for unit in self.units]
        priced = zip(pieces, Problem(pieces).split(costs).entries, strict=True)
        return Problem([replace(piece, prices=Prices(own)) for piece, own in priced], side)

    def explain(self, error: TooManyRows) -> UnsuitableSolverError:
        owners: list[Any] = [
            *self.constraints,
            *(self._variables[at] for at in self._bounded),
            self.objective,
        ]
        culprit = owners[min(error.row, len(owners) - 1)].parent_component().name
        return refusal(
            f"so many rows that span several entries of H, such as those of '{culprit}': they and "
            f"their variables number {error.count:,}, and the limit is {MOST_DENSE_LINES:,}"
        )

    def checked_values(self, solution: Solution) -> Array:
        """A number for each of the model's variables that was read, which satisfy all its rows."""
        if solution.late:
            raise TimeLimitError(LATE)
        if solution.point is None or solution.status is Status.UNDECIDED:
            raise UndecidedError.of("Solver 'ginv'", "Use 'highs', 'clarabel' or 'scs'.")
        x, (at, positive, negative) = self._expansion @ solution.point.unknowns, self._plain
        x[positive], x[negative] = np.maximum(x[at], 0), np.maximum(-x[at], 0)
        clipped = np.clip(x, *self._bounds)
        floor = np.abs(x[: self._entries]).mean()
        if (
            beyond := np.abs(x - clipped) > ROW_TOLERANCE * np.maximum(np.abs(x), max(floor, 1))
        ).any():
            raise InaccurateError(
                "The answer of solver 'ginv' breaks a bound of "
                f"'{self._variables[beyond.argmax()].name}'. Use a general solver."
            )
        found, sizes = self._rows @ clipped, abs(self._rows) @ np.maximum(np.abs(clipped), floor)
        miss = np.abs(found - np.clip(found, *self._limits))
        if (broken := ~(miss <= ROW_TOLERANCE * np.maximum(sizes, 1e-2))).any():
            name = self.constraints[broken.argmax()].name
            raise InaccurateError(
                f"The answer of solver 'ginv' misses '{name}' by {miss[broken.argmax()]:.1e}. Use "
                "a general solver."
            )
        return clipped

    def inverses(self, x: Array) -> list[Array]:
        return [
            H.T if unit.flipped else H
            for unit, H in zip(self.units, self.problem.split(x).entries, strict=True)
        ]

    def cost(self, x: Array) -> float:
        """The objective as a cost, without the pieces' own terms."""
        cost = float(self._constant + self._linear @ x + x @ (self._hessian @ x) / 2)
        if self.objective is None or abs(self._constant) <= CANCELLING * abs(cost):
            return cost
        numbers = dict.fromkeys(self._forbidden, 0.0)
        numbers.update(zip(map(id, self._variables), x.tolist(), strict=True))
        return float(self.sign * value(replace_expressions(self.objective.expr, numbers)))

    def values(self, x: Array) -> list[tuple[Any, float]]:
        pairs = [
            pair for pair in zip(self._variables, x.tolist(), strict=True) if not pair[0].fixed
        ]
        for unit, H in zip(self.units, self.inverses(x), strict=True):
            pairs += _added_values(unit, H)
        for cones in self._idle_cones:
            block = cones.parent_block()
            (H,) = (
                H
                for unit, H in zip(self.units, self.inverses(x), strict=True)
                if unit.block is block
            )
            pairs += zip(cones.length.values(), row_norms(H).tolist(), strict=True)
        return pairs

    def duals(self, solution: Solution) -> dict[str, list[tuple[Any, float]]]:
        """Only an optimum has any."""
        found = solution.multipliers if solution.is_optimal else None
        slopes, count = (
            [] if found is None else (-self.sign * found.rows).tolist(),
            len(self.constraints),
        )
        reduced = dict(zip(self._bounded.tolist(), slopes[count:], strict=False))
        own = itertools.chain(range(self._entries), range(self._first_own, len(self._variables)))
        return {
            "dual": list(zip(self.constraints, slopes, strict=False)),
            "rc": [
                (self._variables[at], reduced.get(at, 0.0))
                for at in own
                if not self._variables[at].fixed
            ],
        }


def _refuse_unknown_components(model: Any) -> None:
    refuse_logic(model)
    for kind in model.collect_ctypes(active=True):
        if kind.__name__ not in KNOWN:
            for component in model.component_data_objects(kind, active=True):
                raise refusal(f"the {kind.__name__} '{component.name}'")


def _bounds_of(variables: Sequence[Any]) -> tuple[Array, Array]:
    pairs = []
    for variable in variables:
        if variable.fixed:
            pairs.append((number := value(variable), number))
        elif variable.is_continuous():
            pairs.append(variable.bounds)
        else:
            raise refusal(
                f"the integer variable '{variable.name}'",
                "Use 'highs', or solver='auto' in tradeoff.",
            )
    least, most = np.array(pairs, float).T
    return np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)


def _take_weights(
    unit: Unit, slopes: dict[int, float], bends: dict[tuple[int, int], float]
) -> None:
    """Move a penalty's terms from the objective to the piece, if they still have its form."""
    for part in filter(lambda part: part is not None, (unit.penalty, unit.nuclear)):
        if part is unit.nuclear:
            name, terms, free = "nuclear", [part.bound], []
        elif part.norm == "l1":
            name, terms, free = (
                "l1",
                [*part.positive.values(), *part.negative.values()],
                list(part.HU.values()),
            )
        else:
            name, terms, free = "frobenius", list(part.violation.values()), list(part.HU.values())
        squared = name == "frobenius"
        weights = {
            bends.pop((id(v), id(v)), 0.0) if squared else slopes.pop(id(v), 0.0) for v in terms
        }
        bounds = {(v.bounds, v.fixed, v.is_continuous()) for v in terms}
        intact = bounds == {((None if squared else 0, None), False, True)} and all(
            v.bounds == (None, None) and not v.fixed for v in free
        )
        if len(weights) > 1 or min(weights) < 0 or not intact:
            raise refusal(f"'{part.name}', whose variables or weights were altered")
        unit.piece = replace(unit.piece, **{name: weights.pop()})  # type: ignore[arg-type]


def _added_values(unit: Unit, H: Array) -> Iterator[tuple[Any, float]]:
    if unit.nuclear is not None:
        yield unit.nuclear.bound, float(np.linalg.norm(H, "nuc"))
    if (part := unit.penalty) is not None:
        violation = (factors := unit.block.factors).p2_violation(H)
        found = {"HU": H @ factors.U, "violation": violation}
        found.update(positive=np.maximum(violation, 0), negative=np.maximum(-violation, 0))
        for name, numbers in found.items():
            if (variables := part.component(name)) is not None:
                yield from zip(variables.values(), numbers.ravel().tolist(), strict=True)
