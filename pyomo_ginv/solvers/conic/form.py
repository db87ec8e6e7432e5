"""Translate a linear or convex quadratic Pyomo model, with our cone, into a CVXPY problem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from pyomo.core import Constraint, Objective, SOSConstraint, minimize, value
from pyomo.core.expr import replace_expressions
from pyomo.repn import generate_standard_repn

from pyomo_ginv.blocks.cone import cone_of
from pyomo_ginv.errors import UnsuitableSolverError
from pyomo_ginv.solvers.features import refuse_logic


class ConicForm:
    """`problem` is stated in `x`, whose entries are the Pyomo `variables`."""

    def __init__(self, model: Any, solver: str) -> None:
        self._solver = solver
        self.variables: list[Any] = []
        self._columns: dict[int, int] = {}
        refuse_logic(model)
        for sos in model.component_data_objects(SOSConstraint, active=True):
            raise self._refusal(f"the SOS constraint '{sos.name}'", "'gurobi' or 'cbc'")
        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) > 1:
            raise self._refusal("several active objectives", "one")
        self.sign = -1 if objectives and objectives[0].sense != minimize else 1
        cost = self._read(self.sign * objectives[0].expr if objectives else 0, "the objective")

        linear: list[tuple[Any, Any]] = []
        quadratic: list[tuple[Any, Any]] = []
        cones = []
        for row in model.component_data_objects(Constraint, active=True):
            if (cone := cone_of(row)) is not None:
                cones.append(self._read_cone(cone, row))
            else:
                body = self._read(row.body, row)
                (quadratic if body.quadratic_vars else linear).append((body, row))

        self.x = cp.Variable(max(1, len(self.variables)))
        rows = _ranged(self.x, self.variables) if self.variables else [self.x == 0]
        if linear:
            rows += _ranged(self._affine([body for body, _ in linear]), [row for _, row in linear])
        for body, row in quadratic:
            rows += self._quadratic_rows(body, row)
        for entries, height, bound in cones:
            matrix = cp.reshape(self._affine(entries), (height, len(entries) // height), order="C")
            rows.append(cp.normNuc(matrix) <= self._affine([bound])[0])
        self.problem = cp.Problem(cp.Minimize(self._convex(cost, 1, "the objective")), rows)

    def _refusal(self, what: str, instead: str) -> UnsuitableSolverError:
        return UnsuitableSolverError(f"Solver '{self._solver}' cannot take {what}. Use {instead}.")

    def _read(self, expression: Any, owner: Any) -> Any:
        repn = generate_standard_repn(expression, quadratic=True)
        if repn.nonlinear_expr is not None:
            raise self._refusal(f"{owner}, which is nonlinear", "a solver such as 'ipopt'")
        for variable in (*repn.linear_vars, *(v for pair in repn.quadratic_vars for v in pair)):
            if id(variable) not in self._columns:
                if not variable.is_continuous():
                    raise self._refusal(
                        f"the integer variable '{variable.name}'",
                        "'highs' for linear models and 'gurobi' for quadratic ones",
                    )
                self._columns[id(variable)] = len(self.variables)
                self.variables.append(variable)
        return repn

    def _read_cone(self, call: Any, row: Any) -> tuple[list[Any], int, Any]:
        """The entries, the number of rows, and what bounds their nuclear norm."""
        height, *entries, _ = call.args  # the last is the function's own number
        rest, whole = (replace_expressions(row.body, {id(call): norm}) for norm in (0.0, 1.0))
        weight = self._read(whole, row).constant - self._read(rest, row).constant
        limit = row.ub if weight > 0 else row.lb
        if not weight or limit is None or (row.lb if weight > 0 else row.ub) is not None:
            raise self._refusal(f"constraint '{row.name}', which was altered", "ginv.reset")
        bound = self._read((limit - rest) / weight, row)
        return [self._read(entry, row) for entry in entries], int(value(height)), bound

    def _affine(self, repns: Sequence[Any]) -> Any:
        starts = np.cumsum([0, *(len(repn.linear_vars) for repn in repns)])
        columns = [self._columns[id(variable)] for repn in repns for variable in repn.linear_vars]
        values = np.array([c for repn in repns for c in repn.linear_coefs], dtype=float)
        matrix = scipy.sparse.csr_matrix((values, columns, starts), (len(repns), self.x.size))
        return matrix @ self.x + np.array([repn.constant for repn in repns], dtype=float)

    def _quadratic_part(self, repn: Any, sign: int) -> tuple[Any, Any]:
        """Return the columns that occur, and the symmetric matrix on them."""
        pairs = [[self._columns[id(variable)] for variable in pair] for pair in repn.quadratic_vars]
        columns, local = np.unique(np.ravel(pairs), return_inverse=True)
        values = sign * np.array(repn.quadratic_coefs, dtype=float) / 2
        half = scipy.sparse.csr_matrix((values, (local[::2], local[1::2])), (len(columns),) * 2)
        return columns, half + half.T

    def _convex(self, repn: Any, sign: int, owner: Any) -> Any:
        affine = sign * self._affine([repn])[0]
        if not repn.quadratic_vars:
            return affine
        columns, matrix = self._quadratic_part(repn, sign)
        coupled = np.flatnonzero(matrix.getnnz(axis=1) > (matrix.diagonal() != 0))
        spectrum = [*matrix.diagonal(), *np.linalg.eigvalsh(matrix[coupled][:, coupled].toarray())]
        if min(spectrum) < -1e-10 * np.abs(spectrum).max():
            raise self._refusal(f"{owner}, which is not convex", "'gurobi'")
        return affine + cp.quad_form(self.x[columns], matrix, assume_PSD=True)

    def _quadratic_rows(self, body: Any, row: Any) -> list[Any]:
        rows = []
        for sign, limit in ((1, row.ub), (-1, row.lb)):
            if limit is not None:
                rows += self._second_order_cone(body, sign, limit) or [
                    self._convex(body, sign, f"constraint '{row.name}'") <= sign * limit
                ]
        return rows

    def _second_order_cone(self, body: Any, sign: int, limit: float) -> list[Any]:
        """Recognize a sum of squares below a number, or the square of a nonnegative variable."""
        columns, matrix = self._quadratic_part(body, sign)
        weights = matrix.diagonal()
        is_diagonal = matrix.count_nonzero() == np.count_nonzero(weights)
        fixed = sign * (body.constant - limit)  # the squares of entries that are fixed
        if body.linear_vars or not is_diagonal:
            return []
        negative = weights < 0
        if fixed < 0 and not negative.any():
            return [cp.norm(cp.multiply(np.sqrt(weights / -fixed), self.x[columns])) <= 1]
        if fixed < 0 or negative.sum() != 1:
            return []
        head = int(negative.argmax())
        if (lower := self.variables[columns[head]].lb) is None or lower < 0:
            return []
        tail = [np.sqrt([fixed])] if fixed or negative.all() else []
        if not negative.all():
            tail.append(cp.multiply(np.sqrt(weights[~negative]), self.x[columns[~negative]]))
        return [cp.SOC(np.sqrt(-weights[head]) * self.x[columns[head]], cp.hstack(tail))]


def _ranged(values: Any, owners: Sequence[Any]) -> list[Any]:
    """Keep `values` within the bounds of their variables or constraints."""
    lower, upper = np.array([(owner.lb, owner.ub) for owner in owners], dtype=float).T
    equal = lower == upper
    rows = []
    if (at := np.flatnonzero(equal)).size:
        rows.append(values[at] == lower[at])
    if (at := np.flatnonzero(np.isfinite(lower) & ~equal)).size:
        rows.append(values[at] >= lower[at])
    if (at := np.flatnonzero(np.isfinite(upper) & ~equal)).size:
        rows.append(values[at] <= upper[at])
    return rows
