"""Solve one `StandardForm` on HiGHS or Clarabel. Only their numbers are used, not their status."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.duality.scaling import Scaling, row_peaks
from pyomo_ginv.native.duality.standard_form import StandardForm
from pyomo_ginv.runtime.deadline import Deadline

# The tightest that HiGHS takes, and about the best that Clarabel reaches.
HIGHS_TOLERANCE, CLARABEL_TOLERANCE = 1e-10, 1e-12
# After equilibration. Capping a cost is exact if its variable ends at zero; `certify` sees if not.
LARGEST_COST = 1e12
# A ball is given this much smaller, so that the point stays inside when its zeros are made exact.
BALL_MARGIN = 1e-8


@dataclass(frozen=True)
class ConicProgram:
    """min costs v + v' hessian v / 2, for matrix v = values and v within its bounds.

    For each pair (M, b) in `balls`, the length of M v - b is at most 1.
    """

    matrix: sp.csc_array
    values: Array
    costs: Array
    lower: Array
    upper: Array
    hessian: sp.csc_array
    balls: Sequence[tuple[sp.csr_array, Array]]


class _Parts(NamedTuple):
    """A variable is a signed sum of parts, each with a linear cost and bounds."""

    owners: Array
    signs: Array
    costs: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, chosen: Array, *fields: Array | float) -> _Parts:
        return cls(
            np.flatnonzero(chosen), *(np.broadcast_to(each, len(chosen))[chosen] for each in fields)
        )


def solve_standard_form(
    problem: StandardForm,
    equations: tuple[sp.csr_array, Array],
    units: Scaling,
    deadline: Deadline,
    *,
    centre: Array | None = None,
    elastic: bool = False,
) -> tuple[Array, Array] | None:
    """Return the variables and their multipliers, or None if the solver gives none.

    Variables without a 1-norm are measured from `centre`. If `elastic`, each bound may be broken at
    a cost of 1 for each unit.
    """
    (matrix, values), unit, level = equations, units.variables, units.objective
    has_norm = problem.each(problem.costs) > 0
    centre = np.where(has_norm, 0, 0 if centre is None else centre)
    costs = np.minimum(problem.costs * unit / level, LARGEST_COST)
    linear_costs = (problem.linear_costs + problem.hessian_diagonal * centre) * unit / level
    lower, upper = (problem.lower - centre) / unit, (problem.upper - centre) / unit
    parts = [
        _Parts.of(~has_norm, 1, 0, lower, upper),
        _Parts.of(has_norm, 1, costs, lower.clip(0), upper.clip(0)),
        _Parts.of(has_norm, -1, costs, (-upper).clip(0), (-lower).clip(0)),
    ]
    if elastic:
        parts += [
            _Parts.of(np.isfinite(limit), sign, 1, 0, np.inf)
            for limit, sign in ((upper, 1), (lower, -1))
        ]
    owners, signs, costs, least, most = map(np.concatenate, zip(*parts, strict=True))
    summed = sp.csr_array((1.0 * signs, (owners, np.arange(len(owners)))), (len(unit), len(owners)))
    scaled, row_units = matrix @ sp.diags_array(unit), row_peaks(matrix, unit)
    balls = []
    for at, ball in problem.balls.items():
        place, radius = problem.equations.places[at], ball.radius * (1 - BALL_MARGIN)
        weights = np.broadcast_to(1 / (ball.units * radius), ball.centre.shape).ravel()
        sizes = sp.diags_array(weights * unit[place]) @ summed[place]
        balls.append((sizes, weights * (ball.centre.ravel() - centre[place])))
    form = ConicProgram(
        sp.csc_array(sp.diags_array(1 / row_units) @ scaled @ summed),
        (values - matrix @ centre) / row_units,
        np.clip(costs + linear_costs @ summed, -LARGEST_COST, LARGEST_COST),
        least,
        most,
        sp.csc_array(
            summed.T @ sp.diags_array(problem.hessian_diagonal * unit**2 / level) @ summed
        ),
        balls,
    )
    deadline.enforce()
    found = (_run_clarabel if problem.is_conic else _run_highs)(form, deadline)
    deadline.enforce()
    if found is None:
        return None
    return centre + unit * (summed @ found[0]), matrix.T @ (found[1] * level / row_units)


def _run_highs(form: ConicProgram, deadline: Deadline) -> tuple[Array, Array] | None:
    import highspy  # not at the top: `--help` should not wait for it

    highs, lp = highspy.Highs(), highspy.HighsLp()
    lp.num_row_, lp.num_col_ = form.matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = form.costs, form.lower, form.upper
    lp.row_lower_ = lp.row_upper_ = form.values
    lp.a_matrix_.start_, lp.a_matrix_.index_ = form.matrix.indptr, form.matrix.indices
    lp.a_matrix_.value_ = form.matrix.data
    highs.silent()
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.setOptionValue("primal_feasibility_tolerance", HIGHS_TOLERANCE)
    highs.setOptionValue("dual_feasibility_tolerance", HIGHS_TOLERANCE)
    highs.setOptionValue("time_limit", max(deadline.remaining, 1e-3))
    highs.passModel(lp)
    # HiGHS fixes a thread's number of workers at its first run, and the user may want another.
    with ThreadPoolExecutor(1) as own_thread:
        own_thread.submit(highs.run).result()
    solution = highs.getSolution()
    if not (solution.value_valid and solution.dual_valid):
        return None
    return np.array(solution.col_value), np.array(solution.row_dual)


def _run_clarabel(form: ConicProgram, deadline: Deadline) -> tuple[Array, Array] | None:
    import clarabel

    each, fixed = sp.eye_array(len(form.costs), format="csr"), form.lower == form.upper
    above, below = np.isfinite(form.upper) & ~fixed, np.isfinite(form.lower) & ~fixed
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, max(deadline.remaining, 1e-3)
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = CLARABEL_TOLERANCE
    blocks = [form.matrix, each[fixed], each[above], -each[below]]
    sides = [form.values, form.lower[fixed], form.upper[above], -form.lower[below]]
    for sizes, centre in form.balls:
        blocks += [sp.csr_array((1, len(form.costs))), sizes]
        sides += [np.ones(1), centre]
    solution = clarabel.DefaultSolver(
        sp.csc_matrix(sp.triu(form.hessian)),
        form.costs,
        sp.csc_matrix(sp.vstack(blocks)),
        np.concatenate(sides),
        [
            clarabel.ZeroConeT(len(form.values) + int(fixed.sum())),
            clarabel.NonnegativeConeT(int(above.sum() + below.sum())),
            *(clarabel.SecondOrderConeT(1 + len(centre)) for _, centre in form.balls),
        ],
        settings,
    ).solve()
    v, duals = np.array(solution.x), -np.array(solution.z)[: len(form.values)]
    return (v, duals) if np.isfinite(v).all() and np.isfinite(duals).all() else None
