"""The ladder's last rungs: ask a general solver for an optimum, then a conflict, then a ray."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.backends.general.explicit import coefficients, explicit
from pyomo_ginv.native.backends.general.solvers import solved
from pyomo_ginv.native.crossover.finish import from_a_general_solver
from pyomo_ginv.native.duality.conversion import Stated
from pyomo_ginv.native.duality.scaling import Units, natural_units
from pyomo_ginv.native.duality.standard_form import Statement
from pyomo_ginv.native.presolve.large_bounds import DISTANT
from pyomo_ginv.native.problem import Problem
from pyomo_ginv.native.solution import CLARABEL, HIGHS, Solution, Values
from pyomo_ginv.runtime.deadline import Deadline

# A general solver would need gigabytes and hours for more.
MOST_COEFFICIENTS = 2e7
# In natural units, what a solver leaves in place of a zero.
SOLVER_NOISE = 1e-9


def general_solutions(
    problem: Problem, stated: Stated, near: Values | None, deadline: Deadline
) -> Iterator[Solution]:
    """`near` is a guess at the optimum."""
    if coefficients(stated.statement.equations) <= MOST_COEFFICIENTS:
        guess = None if near is None else stated.unknowns(near)
        yield from _Handover(problem, stated, deadline).solutions(guess)


class _Handover:
    def __init__(self, problem: Problem, stated: Stated, deadline: Deadline) -> None:
        self._problem, self._stated, self._deadline = problem, stated, deadline
        self._statement, self._equations = stated.statement, explicit(stated.statement.equations)

    def solutions(self, near: Array | None) -> Iterator[Solution]:
        statement = self._statement
        units = natural_units(statement, near)
        centre = _near_the_targets(statement, units)
        first = yield from self._optimum(
            _without_distant_limits(statement, centre, units), units, centre
        )
        yield from self._conflict_or_ray(units)
        # The first optimum shows on what scale, and around what point, a second can be more exact.
        if first is not None:
            units, around = natural_units(statement, first), first * statement.is_curved
            yield from self._optimum(
                _without_distant_limits(statement, around, units), units, around
            )
        yield from self._optimum(statement, units, centre)

    def _optimum(
        self, asked: Statement, units: Units, centre: Array
    ) -> Generator[Solution, None, Array | None]:
        if (found := solved(asked, self._equations, units, self._deadline, centre=centre)) is None:
            return None
        multipliers = self._stated.multipliers(found[1], of_an_optimum=True)
        for w in self._finished(found[0], units):
            route = CLARABEL if asked.is_conic else HIGHS
            yield Solution(route, self._stated.point(w), multipliers, converged=True)
        return found[0]

    def _conflict_or_ray(self, units: Units) -> Iterator[Solution]:
        statement, (matrix, values) = self._statement, self._equations
        limits = statement.without_objective()
        own = natural_units(limits, None)
        if (least := solved(limits, self._equations, own, self._deadline, elastic=True)) is None:
            return
        is_named = np.abs(least[1]) * own.variables > SOLVER_NOISE * own.objective
        yield Solution(HIGHS, conflict=self._stated.multipliers(least[1] * is_named))
        rays, reach = statement.of_rays(), units.variables
        rays = replace(
            rays, lower=np.maximum(rays.lower, -reach), upper=np.minimum(rays.upper, reach)
        )
        steepest = (
            solved(rays, (matrix, 0 * values), units, self._deadline) if rays.slopes.any() else None
        )
        if steepest is not None:
            ray = _without_noise(steepest[0], units)[: statement.equations.unknowns]
            for w in self._finished(least[0], own):
                yield Solution(HIGHS, self._stated.point(w), ray=self._stated.point(ray))

    def _finished(self, x: Array, units: Units) -> Iterator[Array]:
        """The unknowns: with exact zeros, and then with small values kept."""
        for start in (_without_noise(x, units), x):
            yield from_a_general_solver(self._problem, self._statement, start, self._deadline)


def _near_the_targets(statement: Statement, units: Units) -> Array:
    """Measured from its target, a square has no large terms that cancel."""
    equations, is_curved = statement.equations, statement.each(statement.curvatures) > 0
    targets = -statement.slopes / np.where(is_curved, statement.curvatures, np.inf)
    w, squares = np.zeros(equations.unknowns), is_curved[equations.row_links]
    if equations.rows is not None and squares.any() and equations.unknowns > equations.entries:
        own = slice(equations.entries, equations.unknowns)
        rows = equations.rows[squares][:, own] @ scipy.sparse.diags_array(units.variables[own])
        w[own] = (
            lsqr(rows, targets[equations.row_links][squares], atol=0, btol=0, conlim=DISTANT)[0]
            * units.variables[own]
        )
    return np.where(is_curved, targets, equations.extended(statement.within_bounds(w) * (w != 0)))


def _without_distant_limits(statement: Statement, centre: Array, units: Units) -> Statement:
    """They would only bring their rounding, unless the optimum needs them."""
    reach = DISTANT * units.variables
    return replace(
        statement,
        lower=np.where(statement.lower < centre - reach, -np.inf, statement.lower),
        upper=np.where(statement.upper > centre + reach, np.inf, statement.upper),
    )


def _without_noise(x: Array, units: Units) -> Array:
    return np.where(np.abs(x) <= SOLVER_NOISE * units.variables, 0, x)
