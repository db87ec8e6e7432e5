"""`sparse_inverse`"""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

from pyomo_ginv.api import restricted
from pyomo_ginv.api.job import Job, checked_options
from pyomo_ginv.errors import InputError
from pyomo_ginv.io.arguments import parse_properties
from pyomo_ginv.io.factorize import factorize
from pyomo_ginv.native.routes import DEFAULT_GAP
from pyomo_ginv.options import number_above, one_of, reachable_rank, reject_unknown
from pyomo_ginv.results.inverse import Inverse
from pyomo_ginv.runtime import Deadline, progress_bar

OBJECTIVES = ("l1", "l21", "rows")


def sparse_inverse(
    A: Any,
    properties: str | None = None,
    *,
    max_rank: int | None = None,
    max_rows: int | None = None,
    objective: str = "l1",
    solver: Any = "auto",
    solver_options: Mapping[str, Any] | None = None,
    rank: int | None = None,
    rtol: float | None = None,
    gap: float = DEFAULT_GAP,
    time_limit: float | None = None,
    progress: bool = False,
    **unknown: Any,
) -> Inverse:
    """Compute a sparse generalized inverse of A, and check it.

    Parameters
    ----------
    A : matrix
        An array, nested list, SciPy sparse matrix, DataFrame or indexed Param.
    properties : str, optional
        "P1", "P13", "P14", "P123" (the default), "P124", "P134" or "P1234".
    max_rank : int, optional
        Ask for P1, P3 and at most this rank. A heuristic between the two ends.
    max_rows : int, optional
        Ask for P1, P2, P3 and at most this many nonzero rows. A heuristic.
    objective : {"l1", "l21", "rows"}
        Least 1-norm; least sum of row 2-norms; or exactly rank(A) nonzero rows.
    solver : str or solver object
        "auto" and "native" use the built-in engine; "auto" may fall back on HiGHS.
        Anything else goes through Pyomo.
    solver_options : dict, optional
        Passed to the solver. The engine knows "route": "interior-point" or "splitting".
    rank, rtol : optional
        The rank of A, or the relative cut-off for its singular values.
    gap : float
        The relative gap that the engine must prove on large problems.
    time_limit : float, optional
        Seconds. At the limit a valid inverse is returned, with status "time_limit".
    progress : bool
        Show a progress bar on stderr.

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
    asked = parse_properties(properties)
    objective = one_of("objective", "l1" if objective is None else objective, OBJECTIVES)
    special = [
        f"{name}={value!r}"
        for name, value in (
            ("max_rank", max_rank),
            ("max_rows", max_rows),
            ("objective", objective),
        )
        if value not in (None, "l1")
    ]
    if len(special) > 1:
        raise InputError(f"{' and '.join(special)} cannot be combined; choose one.")
    if special and "4" in asked:
        raise InputError(
            f"{special[0]} gives P1 and P3, not {asked}. For P4, invert A.T and transpose."
        )
    gap = number_above("gap", DEFAULT_GAP if gap is None else gap, 0, 1)
    deadline, options = Deadline.after(time_limit), checked_options(solver_options)

    with progress_bar(progress, "solving", "steps") as advance:
        factors = factorize(A, rank, rtol)
        job = Job(factors, solver, options, deadline, gap, lambda now: advance(f"gap {now:.1e}"))
        if objective == "l21":
            return restricted.with_least_row_norms(job)
        if objective == "rows":
            return restricted.with_fewest_rows(job)
        if max_rows is not None:
            return restricted.with_max_rows(job, max_rows)
        if max_rank is not None:
            reachable_rank("max_rank", max_rank, job.factors.rank)
            if properties is None or asked != "P123":
                return restricted.with_max_rank(job, max_rank)
        return job.least_norm(asked)
