"""Inverses of bounded rank, and inverses with few nonzero rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ginv.api.job import Job
from pyomo_ginv.errors import InputError, SolverError, TimeLimitError
from pyomo_ginv.io.factorize import factorize
from pyomo_ginv.linalg.affine import inverse_set
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.measures import norm1, pseudoinverse, row_norms
from pyomo_ginv.methods.subspace import subspace
from pyomo_ginv.native.answer import Answer
from pyomo_ginv.native.routes import CLOSED_FORM
from pyomo_ginv.native.row_search import fewest_rows
from pyomo_ginv.native.row_search.l21 import least_row_norms
from pyomo_ginv.native.row_search.max_rows import best_on_rows, promising_rows
from pyomo_ginv.options import reachable_rank
from pyomo_ginv.results.inverse import Inverse
from pyomo_ginv.results.verify import verified

MEETS_BOUND = 1e-6


def with_max_rank(job: Job, max_rank: int) -> Inverse:
    factors = job.factors
    if max_rank == factors.rank:
        return job.least_norm("P123")
    relaxation = job.relaxation(frozenset())
    try:
        solution = next(subspace(relaxation, ranks=[max_rank], seed=0))
    except TimeLimitError:
        H = pseudoinverse(job.factors)
        floor = inverse_set(factors, "P13").lower_bound(np.sign(H)) / factors.scale
        return verified(
            factors, H, "P13", status="time_limit", solver="pseudoinverse", lower_bound=floor
        )
    H, bound = solution.inverses[0], solution.bound
    optimal = solution.meets(bound, H)
    inverse = verified(
        factors,
        H,
        "P13",
        status="optimal" if optimal else "feasible",
        solver=solution.solver,
        lower_bound=bound,
        tolerance=solution.gap / 100,
        notes=[] if optimal else ["A heuristic: the lower bound is that of any rank."],
    )
    if inverse.rank > max_rank:
        raise SolverError(
            f"The inverse found has rank {inverse.rank}, not {max_rank}: A has condition number "
            f"{factors.condition:.1e}. Pass a lower rank=, or use properties='P123'."
        )
    return inverse


def with_least_row_norms(job: Job) -> Inverse:
    factors = job.factors
    if factors.rank and not job.is_native:
        return job.on_pyomo("P123", objective="l21")
    if factors.rank in (0, factors.shape[1]):
        H = pseudoinverse(job.factors) * factors.scale
        answer = Answer(H, CLOSED_FORM, True, float(row_norms(H).sum()))
    else:
        answer = least_row_norms(factors, job.gap, job.deadline, job.report)
    return job.from_answer(answer, "P123", objective="l21")


def with_fewest_rows(job: Job) -> Inverse:
    if not job.is_native:
        raise InputError(
            "objective='rows' is a local search and uses no solver; leave out solver=."
        )
    _, H = _searched_columns(job)
    return verified(
        job.factors,
        H,
        "P123",
        status="time_limit" if job.deadline.passed else "feasible",
        solver=f"native ({fewest_rows.ROUTE})",
        objective="rows",
        notes=["A heuristic: no inverse has fewer rows, but other rows may give a lower 1-norm."],
    )


def with_max_rows(job: Job, max_rows: int) -> Inverse:
    """Solve on a few promising sets of rows, and keep the best."""
    factors = job.factors
    reachable_rank("max_rows", max_rows, factors.rank)
    free = job.least_norm("P123")
    if len(free.support) <= max_rows:
        return free
    basis, H = _searched_columns(job)
    solver = f"native ({fewest_rows.ROUTE})"

    def on_rows(rows: Array) -> tuple[Array, str] | None:
        try:
            part = replace(job, factors=factorize(factors.A[:, rows], factors.rank))
            found = part.least_norm("P123")
        except (InputError, SolverError):  # these columns of A are too near to dependent
            return None
        return found.H, found.solver

    choices = promising_rows(factors, free.H, basis, max_rows, job.deadline)
    H, solver = best_on_rows(choices, on_rows, H, solver)
    optimal = free.status == "optimal" and norm1(H) <= free.norm1 * (1 + MEETS_BOUND)
    return verified(
        factors,
        H,
        "P123",
        status="optimal" if optimal else "time_limit" if job.deadline.passed else "feasible",
        solver=solver,
        lower_bound=free.lower_bound,
        tolerance=job.tolerance,
        notes=[] if optimal else ["A heuristic: other rows may give a lower 1-norm."],
    )


def _searched_columns(job: Job) -> tuple[Array, Array]:
    if job.factors.rank in (0, job.factors.shape[1]):
        return np.arange(job.factors.rank), pseudoinverse(job.factors)
    columns, H = fewest_rows.search_columns(job.factors, job.deadline)
    return columns, H / job.factors.scale
