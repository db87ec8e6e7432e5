"""Ask a general solver for an optimum, then for a conflict, then for a ray; certify each."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.answer import CLARABEL, HIGHS
from pyomo_ginv.native.backends.general.explicit import coefficients, explicit
from pyomo_ginv.native.backends.general.solvers import solved
from pyomo_ginv.native.duality.natural_units import Units, natural_units
from pyomo_ginv.native.duality.statement import Evidence, Statement
from pyomo_ginv.native.finish.polish import polish_within
from pyomo_ginv.native.prices import Prices
from pyomo_ginv.runtime import Deadline

# A general solver would need gigabytes and hours for more.
MOST_COEFFICIENTS = 2e7
# In natural units, what a solver leaves in place of a zero.
SOLVER_NOISE = 1e-9
# In natural units, about how far away a limit begins to spoil an interior-point method.
DISTANT = 1e6


def general_evidence(
    statement: Statement, budgets: Sequence[float], near: Array | None, deadline: Deadline
) -> Iterator[tuple[str, Evidence]]:
    """Each with its solver's name. Take them until one is proved.

    `budgets` are what zeroing may cost in each H, and `near` is a guess at the optimum.
    """
    if coefficients(statement.equations) <= MOST_COEFFICIENTS:
        yield from _Handover(statement, budgets, deadline).evidence(near)


class _Handover:
    def __init__(self, statement: Statement, budgets: Sequence[float], deadline: Deadline) -> None:
        self._statement, self._budgets, self._deadline = statement, budgets, deadline
        self._equations = explicit(statement.equations)

    def evidence(self, near: Array | None) -> Iterator[tuple[str, Evidence]]:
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
    ) -> Generator[tuple[str, Evidence], None, Array | None]:
        if (found := solved(asked, self._equations, units, self._deadline, centre=centre)) is None:
            return None
        for point in self._cleaned(found[0], units):
            yield CLARABEL if asked.is_curved else HIGHS, Evidence(point, found[1])
        return found[0]

    def _conflict_or_ray(self, units: Units) -> Iterator[tuple[str, Evidence]]:
        statement, (matrix, values) = self._statement, self._equations
        limits = statement.without_objective()
        own = natural_units(limits, None)
        if (least := solved(limits, self._equations, own, self._deadline, elastic=True)) is None:
            return
        is_named = np.abs(least[1]) * own.variables > SOLVER_NOISE * own.objective
        yield HIGHS, Evidence(conflict=least[1] * is_named)
        rays, reach = statement.of_rays(), units.variables
        rays = replace(
            rays, lower=np.maximum(rays.lower, -reach), upper=np.minimum(rays.upper, reach)
        )
        steepest = (
            solved(rays, (matrix, 0 * values), units, self._deadline) if rays.slopes.any() else None
        )
        if steepest is not None:
            ray = _without_noise(steepest[0], units)[: statement.equations.unknowns]
            for point in self._cleaned(least[0], own):
                yield HIGHS, Evidence(point, ray=ray)

    def _cleaned(self, x: Array, units: Units) -> Iterator[Array]:
        """The unknowns on their equations: with exact zeros, and then with small values kept."""
        statement, equations = self._statement, self._statement.equations
        for start in (_without_noise(x, units), x):
            w = statement.within_bounds(start[: equations.unknowns])
            for at, (space, budget) in enumerate(zip(equations.spaces, self._budgets, strict=True)):
                H, lower, upper = (
                    equations.matrix(each, at)
                    for each in (
                        w,
                        statement.each(statement.lower),
                        statement.each(statement.upper),
                    )
                )
                H[:] = polish_within(
                    Prices(lower=lower, upper=upper), space, H, H == 0, budget, self._deadline
                )
            yield statement.within_bounds(w)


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
