"""The last retry: ask HiGHS or Clarabel for an optimum, then for a Farkas certificate or a ray."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.backends.general.conic import solve_conic
from pyomo_ginv.native.backends.general.explicit import ExplicitEquations
from pyomo_ginv.native.backends.general.highs import LinearProgram
from pyomo_ginv.native.backends.general.program import ProgramMap
from pyomo_ginv.native.crossover.finish import finish_general_solver
from pyomo_ginv.native.duality.conversion import StandardFormMap
from pyomo_ginv.native.duality.scaling import Scaling, fit_scaling
from pyomo_ginv.native.duality.standard_form import StandardForm
from pyomo_ginv.native.presolve.large_bounds import LARGE_BOUND
from pyomo_ginv.native.problem import Problem
from pyomo_ginv.native.solution import CLARABEL, HIGHS, Solution, Values
from pyomo_ginv.runtime.deadline import Deadline

# A general solver would need gigabytes and hours for more.
MOST_COEFFICIENTS = 2e7
# After equilibration, what a solver leaves in place of a zero.
SOLVER_ZERO = 1e-9


class GeneralSolver:
    """One problem as explicit equations, which HiGHS or Clarabel can be asked about."""

    def __init__(self, problem: Problem, form_map: StandardFormMap, deadline: Deadline) -> None:
        self._problem, self._form_map, self._deadline = problem, form_map, deadline
        self._form, factors = form_map.form, [block.svd for block in problem.blocks]
        self.equations = ExplicitEquations(self._form.equations, factors)

    def solutions(self, near: Values | None = None) -> Iterator[Solution]:
        """Yield uncertified solutions until the caller has a proof. `near` guesses the optimum."""
        if self.equations.coefficients > MOST_COEFFICIENTS:
            return
        form = self._form
        units = fit_scaling(form, None if near is None else self._form_map.unknowns(near))
        centre = _centre_on_targets(form, units)
        first = yield from self._optimum(_drop_large_bounds(form, centre, units), units, centre)
        yield from self._farkas_or_ray(units)
        # The first optimum shows on what scale, and around what point, a second can be more exact.
        if first is not None:
            units, around = fit_scaling(form, first), first * form.is_quadratic
            yield from self._optimum(_drop_large_bounds(form, around, units), units, around)
        yield from self._optimum(form, units, centre)

    def _solve(
        self, asked: StandardForm, units: Scaling, centre: Array | None = None, **how: bool
    ) -> tuple[Array, Array] | None:
        """Return the variables of `asked` and their multipliers, if the solver gives any."""
        program = (mapping := ProgramMap(asked, self.equations, units, centre, **how)).program
        if asked.is_conic:
            found = solve_conic(program, self._deadline)
        else:
            found = LinearProgram(program).solve(self._deadline)
        return found and (mapping.variables(found[0]), mapping.multipliers(found[1]))

    def _optimum(
        self, asked: StandardForm, units: Scaling, centre: Array
    ) -> Generator[Solution, None, Array | None]:
        if (found := self._solve(asked, units, centre)) is None:
            return None
        multipliers = self._form_map.multipliers(found[1], is_optimal=True)
        for w in self._finished(found[0], units):
            route = CLARABEL if asked.is_conic else HIGHS
            yield Solution(route, self._form_map.point(w), multipliers, converged=True)
        return found[0]

    def _farkas_or_ray(self, units: Scaling) -> Iterator[Solution]:
        limits = (form := self._form).feasibility_problem()
        own = fit_scaling(limits, None)
        if (least := self._solve(limits, own, elastic=True)) is None:
            return
        is_named = np.abs(least[1]) * own.variables > SOLVER_ZERO * own.objective
        yield Solution(HIGHS, farkas=self._form_map.multipliers(least[1] * is_named))
        rays, reach = form.recession_problem(), units.variables
        rays = replace(
            rays, lower=np.maximum(rays.lower, -reach), upper=np.minimum(rays.upper, reach)
        )
        steepest = self._solve(rays, units, homogeneous=True) if rays.linear_costs.any() else None
        if steepest is not None:
            ray = _drop_tiny_values(steepest[0], units)[: form.equations.unknowns]
            for w in self._finished(least[0], own):
                yield Solution(HIGHS, self._form_map.point(w), ray=self._form_map.point(ray))

    def _finished(self, x: Array, units: Scaling) -> Iterator[Array]:
        """Yield the polished unknowns: first with tiny values zeroed, and then with them kept."""
        for start in (_drop_tiny_values(x, units), x):
            yield finish_general_solver(self._problem, self._form, start, self._deadline)


def _centre_on_targets(form: StandardForm, units: Scaling) -> Array:
    """Return the point to measure variables from, so that no square has large terms that cancel."""
    equations, is_quadratic = form.equations, form.each(form.hessian_diagonal) > 0
    targets = -form.linear_costs / np.where(is_quadratic, form.hessian_diagonal, np.inf)
    w, squares = np.zeros(equations.unknowns), is_quadratic[equations.row_links]
    if equations.rows is not None and squares.any() and equations.unknowns > equations.entries:
        own = slice(equations.entries, equations.unknowns)
        rows = equations.rows[squares][:, own] @ scipy.sparse.diags_array(units.variables[own])
        w[own] = (
            lsqr(rows, targets[equations.row_links][squares], atol=0, btol=0, conlim=LARGE_BOUND)[0]
            * units.variables[own]
        )
    return np.where(is_quadratic, targets, equations.extended(form.clip_unknowns(w) * (w != 0)))


def _drop_large_bounds(form: StandardForm, centre: Array, units: Scaling) -> StandardForm:
    """Relax the bounds that are far from `centre`, which would only add roundoff."""
    reach = LARGE_BOUND * units.variables
    return replace(
        form,
        lower=np.where(form.lower < centre - reach, -np.inf, form.lower),
        upper=np.where(form.upper > centre + reach, np.inf, form.upper),
    )


def _drop_tiny_values(x: Array, units: Scaling) -> Array:
    return np.where(np.abs(x) <= SOLVER_ZERO * units.variables, 0, x)
