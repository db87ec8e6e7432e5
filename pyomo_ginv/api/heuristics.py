"""Inverses of bounded rank, with few nonzero rows, or with few nonzeros."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ginv.api.optimum import HEURISTIC_NNZ, solve_optimum
from pyomo_ginv.api.request import Request
from pyomo_ginv.errors import InaccurateError, InputError, TimeLimitError
from pyomo_ginv.factor.dense import factorize
from pyomo_ginv.factor.rank import Cutoff
from pyomo_ginv.factor.sparse import Components
from pyomo_ginv.io.objects import Matrix
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.methods.subspace import subspace
from pyomo_ginv.native.basic_inverses import fallback_inverse, quick_bound
from pyomo_ginv.native.certify import verdict_from_bound
from pyomo_ginv.native.problem import Block
from pyomo_ginv.native.reweighting import sparser
from pyomo_ginv.native.search import fewest_rows
from pyomo_ginv.native.search.fewest_rows import sparsest_basic_inverse
from pyomo_ginv.native.search.max_rows import best_on_rows, promising_rows
from pyomo_ginv.native.search.sparse_rows import search_sparse_bases
from pyomo_ginv.native.solution import solver_name
from pyomo_ginv.options import reachable_rank
from pyomo_ginv.relaxation import Solution
from pyomo_ginv.results.inverse import Inverse
from pyomo_ginv.results.verify import verify_inverse
from pyomo_ginv.runtime.deadline import GRACE, Deadline
from pyomo_ginv.status import Status


def _unproved(deadline: Deadline) -> Status:
    return Status.TIME_LIMIT if deadline.passed else Status.FEASIBLE


def solve_max_rank(request: Request, factors: Factorization, max_rank: int) -> Inverse:
    """Return an inverse of rank at most `max_rank`, by the subspace method."""
    weights = request.weights
    if max_rank == factors.rank:
        return solve_optimum(replace(request, properties="P123"), factors)
    relaxation = request.relaxation(factors, frozenset())
    try:
        solution = next(subspace(relaxation, ranks=[max_rank], seed=0, executor=request.executor))
    except TimeLimitError:
        H, name = fallback_inverse(Block(factors, "P123", weights))
        return verify_inverse(
            factors,
            H,
            "P13",
            lower_bound=quick_bound(factors, weights),
            value=weights.value(H),
            status=Status.TIME_LIMIT,
            solver=solver_name(name),
        )
    verdict = verdict_from_bound(solution.cost, solution.bound, solution.gap)
    inverse = verify_inverse(
        factors,
        solution.inverses[0],
        "P13",
        status=verdict.status,
        solver=solution.solver,
        lower_bound=solution.bound,
        value=solution.cost,
        tolerance=solution.gap / 100,
        notes=[
            *solution.notes,
            *([] if verdict.is_final else ["A heuristic: the lower bound is that of any rank."]),
        ],
    )
    if inverse.rank > max_rank:
        raise InaccurateError(
            f"The inverse found has rank {inverse.rank}, not {max_rank}, because A has condition "
            f"number {factors.condition:.1e}. Use properties='P123', which has the least rank."
        )
    return inverse


def solve_fewest_lines(request: Request, factors: Factorization | Components) -> Inverse:
    """Return an inverse that is nonzero on only rank(A) rows or columns, by a local search."""
    deadline, lines = request.deadline, request.objective
    if isinstance(factors, Factorization):
        H = sparsest_basic_inverse(factors, request.properties, deadline)
    elif lines == "rows":
        H = search_sparse_bases(factors, deadline)
    else:
        H = search_sparse_bases(factors.transposed(), deadline).T
    return verify_inverse(
        factors,
        H,
        request.properties,
        status=_unproved(deadline),
        solver=f"native ({fewest_rows.ROUTE})",
        objective=lines,
        notes=[
            f"A heuristic: no inverse has fewer {lines}, but other {lines} may give a lower 1-norm."
        ],
    )


def solve_few_nonzeros(request: Request, factors: Factorization) -> Inverse:
    """Return the sparser of the reweighted 1-norm optimum and the inverse on the fewest rows."""
    found, properties = solve_optimum(request, factors), request.properties
    has_no_rows_to_spare = "34" in properties or request.symmetric
    if (
        has_no_rows_to_spare
        or found.status == Status.OPTIMAL
        or request.deadline.shifted(GRACE).passed
    ):
        return found
    rows = sparsest_basic_inverse(factors, properties, request.deadline)
    by_column = properties == "P13" and not factors.lacks_spectral_gap
    H = _take_sparser_columns(found.H, rows) if by_column else found.H
    if np.count_nonzero(rows) < np.count_nonzero(H):
        H = sparser(found.H, rows, by_column=by_column)
    if np.array_equal(H, found.H) or not np.array_equal(H, request.weights.clipped(H)):
        return found
    return verify_inverse(
        factors,
        H,
        properties,
        status=Status(found.status),
        solver=found.solver,
        tolerance=request.tolerance,
        objective="nnz",
        notes=[HEURISTIC_NNZ],
    )


def _take_sparser_columns(H: Array, other: Array) -> Array:
    """Take the columns of `other` that cut the nonzeros by a larger share than they add in 1-norm.

    A basis can be ill conditioned, and then a few of its columns would double the 1-norm.
    """
    saved = (np.count_nonzero(H, axis=0) - np.count_nonzero(other, axis=0)) * np.abs(H).sum()
    added = (np.abs(other).sum(axis=0) - np.abs(H).sum(axis=0)) * np.count_nonzero(H)
    return np.where(saved > np.maximum(added, 0), other, H)


def solve_max_rows(request: Request, factors: Factorization, max_rows: int) -> Inverse:
    """Solve on a few promising sets of rows, and keep the best."""
    value = request.weights.value
    reachable_rank("max_rows", max_rows, factors.rank)
    free = solve_optimum(request, factors)
    if len(free.support) <= max_rows:
        return free
    basis, H = fewest_rows.search_columns(factors, request.deadline)

    def on_rows(rows: Array) -> tuple[Array, str] | None:
        try:
            columns = Matrix(factors.A[:, rows], covariance=factors.row_covariance)
            part = factorize(columns, Cutoff(factors.rank))
            found = solve_optimum(replace(request, weights=request.weights.part(rows)), part)
        except (InputError, InaccurateError):  # these columns of A are too near to dependent
            return None
        return found.H, found.solver

    choices = promising_rows(factors.partly_scaled, free.H, basis, max_rows, request.deadline)
    H, solver = best_on_rows(choices, on_rows, value, H, f"native ({fewest_rows.ROUTE})")
    gap = min(request.gap, (free.gap or 0) + Solution.gap)
    verdict = verdict_from_bound(value(H), free.lower_bound, gap)
    return verify_inverse(
        factors,
        H,
        "P123",
        status=verdict.status if verdict.is_final else _unproved(request.deadline),
        solver=solver,
        lower_bound=free.lower_bound,
        value=value(H),
        tolerance=request.tolerance,
        notes=[] if verdict.is_final else ["A heuristic: other rows may give a lower 1-norm."],
    )
