"""`sparse_inverse`"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

from pyomo_ginv.api import heuristics
from pyomo_ginv.api.factoring import dense_factors, worst_fit
from pyomo_ginv.api.job import (
    Job,
    checked_executor,
    checked_options,
    engine_settings,
    is_native,
    optimum_of,
)
from pyomo_ginv.api.symmetric import SymmetricScaling
from pyomo_ginv.errors import InaccurateError, InputError, warn
from pyomo_ginv.factor.components import Factoring, convert_if_sparse
from pyomo_ginv.factor.dense import factorize
from pyomo_ginv.factor.rank import Cutoff, safe_rank
from pyomo_ginv.io.arguments import as_bounds, as_costs, refuse_contradiction
from pyomo_ginv.io.objects import Matrix, as_matrix
from pyomo_ginv.io.symmetry import as_symmetric, is_asked, properties_for, require_symmetric
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.noise import measurable_parts
from pyomo_ginv.native.plan.choice import chosen_route
from pyomo_ginv.native.plan.settings import Settings
from pyomo_ginv.native.problem import Block
from pyomo_ginv.native.solution import COLUMNS
from pyomo_ginv.native.weights import UNWEIGHTED, WeightsAndBounds
from pyomo_ginv.options import noise_limit, number_above, one_of, reachable_rank, reject_unknown
from pyomo_ginv.results.inverse import Inverse
from pyomo_ginv.runtime.deadline import Deadline
from pyomo_ginv.runtime.memory import (
    CHEAP_ENTRIES,
    dense_bytes,
    fits_dense,
    reporting_memory_errors,
    too_large,
)
from pyomo_ginv.runtime.progress import progress_bar
from pyomo_ginv.tolerances import DEFAULT_GAP

OBJECTIVES = ("l1", "nnz", "l21", "rows")
# Up to these sizes an objective does better on dense factors, in seconds: the search for few rows
# sees more swaps, and that for few nonzeros tries it too. Row norms have no other way.
DENSE_SEARCHES = {"rows": CHEAP_ENTRIES / 2, "nnz": CHEAP_ENTRIES, "l21": math.inf}


@reporting_memory_errors()
def sparse_inverse(
    A: Any,
    properties: str | None = None,
    *,
    max_rank: int | None = None,
    max_rows: int | None = None,
    max_noise: float | None = None,
    symmetric: bool = False,
    objective: str = "l1",
    costs: Any = None,
    bounds: Any = None,
    solver: Any = "auto",
    solver_options: Mapping[str, Any] | None = None,
    rank: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    gap: float = DEFAULT_GAP,
    time_limit: float | None = None,
    progress: bool = False,
    executor: Executor | None = None,
    **unknown: Any,
) -> Inverse:
    """Compute a sparse generalized inverse of A, and check it.

    Parameters
    ----------
    A : matrix
        An array, nested list, SciPy sparse matrix, DataFrame or indexed Param. A large sparse one
        stays sparse, and so does H.
    properties : str, optional
        "P1", "P13", "P14", "P123", "P124", "P134" or "P1234". None means "P123"; but "P13" with
        `max_rank`, and "P1" with `symmetric`.
    max_rank : int, optional
        Ask for P1, P3 and at most this rank. A heuristic between the two ends.
    max_rows : int, optional
        Ask for P1, P2, P3 and at most this many nonzero rows. A heuristic.
    max_noise : float, optional
        Keep the Frobenius norm of H within this many times the pseudoinverse's; at least 1. That
        is how much noise in b reaches x = H b. It goes with `costs` and `bounds`.
    symmetric : bool
        For a symmetric A, ask for an H that equals its transpose. "P1" is then the default, and P3
        brings P4 with it. It goes with `max_noise`, and with symmetric `costs` and `bounds`.
    objective : {"l1", "nnz", "l21", "rows"}
        Least 1-norm; few nonzeros (a heuristic); least sum of row 2-norms; or exactly rank(A)
        nonzero rows.
    costs : array, optional
        Minimize the sum of ``costs[i, j] * abs(H[i, j])``; ``inf`` forbids an entry. It
        broadcasts to the shape of H.
    bounds : (lower, upper), optional
        Bounds on the entries of H. Each is None, or broadcasts to the shape of H.
    solver : str or solver object
        "auto" and "native" use the built-in engine; "auto" asks HiGHS or Clarabel if that proves
        nothing. Anything else goes through Pyomo.
    solver_options : dict, optional
        Passed to the solver. The engine knows "route": "interior-point", "splitting" or
        "columns".
    rank, rtol, atol : optional
        The rank of A; or a cut-off, below which its singular values count as zero: `atol` plus
        `rtol` times the largest.
    gap : float
        The relative gap that the engine must prove on large problems.
    time_limit : float, optional
        Seconds. At the limit the best inverse seen is returned, with status "time_limit". If
        not even a first one can be had within a few seconds more, that is a `SolverError`.
    progress : bool
        Show a progress bar on stderr.
    executor : concurrent.futures.Executor, optional
        Solves blocks of columns, where the problem splits into them. By default, one thread for
        each core does.

    Raises
    ------
    InputError
        If A or an option cannot be used.
    SolverError
        If the solver cannot be used, or its answer fails the check.

    Examples
    --------
    >>> inverse = sparse_inverse([[1, 2], [2, 4]])
    >>> inverse.H.round(6).tolist()
    [[0.0, 0.0], [0.1, 0.2]]
    """
    reject_unknown(
        unknown, list(inspect.signature(sparse_inverse).parameters)[:-1], "sparse_inverse"
    )
    asked = properties_for(properties, symmetric=(symmetric := is_asked(symmetric)))
    objective = one_of("objective", "l1" if objective is None else objective, OBJECTIVES)
    gap = number_above("gap", DEFAULT_GAP if gap is None else gap, 0, 1)
    deadline, options = Deadline.after(time_limit), checked_options(solver_options)
    executor, cutoff = checked_executor(executor), Cutoff(rank, rtol, atol)
    matrix = as_matrix(A, keep_sparse=True)
    weights = UNWEIGHTED if costs is None else WeightsAndBounds(as_costs(costs, matrix))
    if bounds is not None:
        weights = WeightsAndBounds(weights.costs, *as_bounds(bounds, matrix))
        refuse_contradiction(weights.costs, weights.lower, weights.upper)
    if (max_noise := noise_limit(max_noise)) is not None:
        _refuse_beside_noise(max_rank=max_rank, max_rows=max_rows, objective=objective)
    if symmetric:
        matrix = as_symmetric(matrix)
        _refuse_beside_symmetry(weights, max_rank=max_rank, max_rows=max_rows, objective=objective)
    special = _special(asked, weights, max_rank=max_rank, max_rows=max_rows, objective=objective)
    if special:  # these have P3, whatever else was asked
        asked = (
            "P13" if max_rank is not None and (properties is None or asked != "P123") else "P123"
        )

    # P3, noise and cut-offs all refer to A in its own units.
    may_rescale = symmetric and asked == "P1" and max_noise is None and not cutoff.is_given
    if sides := SymmetricScaling.of(matrix) if may_rescale else None:
        matrix, weights = sides.matrix, sides.weights(weights)

    with progress_bar("solving", "steps", show=progress) as advance:
        inverse, by_columns = None, is_native(solver) and chosen_route(options) in (None, COLUMNS)
        if by_columns and max_rank is None and max_rows is None and _may_fit(matrix, max_noise):
            settings = engine_settings(solver, options, deadline, gap, executor, advance)
            inverse = _kept_sparse(
                matrix, asked, objective, cutoff, weights, settings, symmetric=symmetric
            )
        if not inverse or (max_noise is not None and (inverse.noise or math.inf) > max_noise):
            if max_noise is not None:
                _require_room_for_noise(matrix)
            job = partial(
                Job,
                solver=solver,
                options=options,
                deadline=deadline,
                gap=gap,
                report=advance,
                weights=weights,
                executor=executor,
                max_noise=max_noise,
                symmetric=symmetric,
            )
            inverse = _factor_by_svd(
                matrix,
                asked,
                cutoff,
                deadline,
                lambda factors: _solve(job(factors), asked, objective, max_rank, max_rows),
            )
    return sides.back(inverse) if sides else inverse


def _factor_by_svd(
    matrix: Matrix,
    asked: str,
    cutoff: Cutoff,
    deadline: Deadline,
    solve: Callable[[Factorization], Inverse],
) -> Inverse:
    with dense_factors(matrix, cutoff, asked, deadline) as (factors, found):
        try:
            found.append(solve(factors))
        except InaccurateError:
            if cutoff.is_given or (lower := safe_rank(factors)) == factors.rank:
                raise
            found.append(solve(factorize(matrix, Cutoff(lower), asked)))
            warn(
                f"A is too ill-conditioned at rank {factors.rank}, so it was cut to rank "
                f"{lower}.{worst_fit(found)}"
            )
    return found[0]


def _kept_sparse(
    matrix: Matrix,
    asked: str,
    objective: str,
    cutoff: Cutoff,
    weights: WeightsAndBounds,
    settings: Settings,
    *,
    symmetric: bool,
) -> Inverse | None:
    """None where A is better factored whole, or has to be."""
    entries = math.prod(matrix.values.shape)
    if entries <= DENSE_SEARCHES.get(objective, 0):
        return None
    factoring = Factoring(
        asked, settings.deadline, splits=weights.allows_zero, bundles=objective != "rows"
    )
    if not (sparse := convert_if_sparse(matrix)) or not (factors := factoring.of(sparse, cutoff)):
        return None
    try:
        if objective == "rows":
            return heuristics.solve_fewest_rows(factors, settings.deadline)
        return optimum_of(
            Block(factors, asked, weights, objective=objective, symmetric=symmetric), settings
        )
    except InaccurateError:
        if not fits_dense(entries):
            raise
        return None


def _may_fit(matrix: Matrix, max_noise: float | None) -> bool:
    """Whether to look for an inverse that stays sparse. A limit that binds needs dense factors."""
    if max_noise is None:
        return True
    sparse = math.prod(matrix.values.shape) > CHEAP_ENTRIES and convert_if_sparse(matrix)
    return bool(sparse and measurable_parts(sparse.values) is not None)


def _require_room_for_noise(matrix: Matrix) -> None:
    m, n = matrix.values.shape
    if matrix.is_sparse and not fits_dense(m * n):
        cause = f"A is too large, at {m:,} x {n:,}, for max_noise, which needs dense factors"
        raise too_large(cause, dense_bytes(m * n), "Leave max_noise out, or invert A by parts.")


def _refuse_beside_noise(**given: object) -> None:
    for name, value in given.items():
        if value not in (None, "l1"):
            hint = " For the least rank, ask for 'P123'." * (name == "max_rank")
            raise InputError(
                f"max_noise and {name}={value!r} cannot be combined; choose one.{hint}"
            )


def _refuse_beside_symmetry(weights: WeightsAndBounds, **given: object) -> None:
    for name, value in given.items():
        if value not in (None, "l1", "nnz"):
            raise InputError(f"symmetric=True and {name}={value!r} cannot be combined; choose one.")
    require_symmetric("costs", weights.costs)
    for side in (weights.lower, weights.upper):
        require_symmetric("bounds", side)


def _special(asked: str, weights: WeightsAndBounds, **given: Any) -> str | None:
    """The one request, if any, that goes beyond a property set; refuse what it cannot go with."""
    chosen = [f"{name}={value!r}" for name, value in given.items() if value not in (None, "l1")]
    if len(chosen) > 1:
        raise InputError(f"{' and '.join(chosen)} cannot be combined; choose one.")
    if not chosen or given["objective"] == "nnz":
        return None
    if "4" in asked:
        raise InputError(
            f"{chosen[0]} gives P1 and P3, not {asked}. For P4, invert A.T and transpose."
        )
    if weights.is_constrained or (not weights.is_unweighted and given["objective"] != "l1"):
        what = "bounds= or infinite costs" if weights.is_constrained else "costs="
        raise InputError(
            f"{chosen[0]} cannot be combined with {what}. Leave one out, or state both in a model "
            "around a GeneralizedInverse block."
        )
    return chosen[0]


def _solve(
    job: Job, asked: str, objective: str, max_rank: int | None, max_rows: int | None
) -> Inverse:
    if objective == "l21":
        return heuristics.solve_row_norms(job)
    if objective == "rows":
        if not job.is_native:
            raise InputError(
                "objective='rows' is a local search and uses no solver; leave out solver=."
            )
        return heuristics.solve_fewest_rows(job.factors, job.deadline)
    if objective == "nnz":
        return heuristics.solve_few_nonzeros(job, asked)
    if max_rows is not None:
        return heuristics.solve_max_rows(job, max_rows)
    if max_rank is not None:
        reachable_rank("max_rank", max_rank, job.factors.rank)
        if asked == "P13":
            return heuristics.solve_max_rank(job, max_rank)
    return job.least_norm(asked)
