"""A way in and a way back, as in CVXPY's `reductions`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.certify import combine_verdicts
from pyomo_ginv.native.problem import Problem
from pyomo_ginv.native.solution import CLOSED_FORM, Solution, Values
from pyomo_ginv.native.weights import InfeasibleBoundsError

Place = tuple[Array | slice, ...]
"""Where in H the H of a smaller problem goes."""


@dataclass(frozen=True)
class Reduction:
    """`back` takes a solution of each of `problems`, in order. It may stop taking them early."""

    reason: str
    problems: Sequence[Problem]
    back: Callable[[Iterable[Solution]], Solution]

    @classmethod
    def to_one(
        cls, reason: str, problem: Problem, back: Callable[[Solution], Solution] = lambda same: same
    ) -> Reduction:
        return cls(reason, [problem], lambda solutions: back(*solutions))


def assemble_dense(
    shape: tuple[int, ...], places: Sequence[Place], parts: Iterable[Solution]
) -> Solution:
    """From independent parts of one H, which is zero elsewhere. One without a point ends them."""
    (H, dual), farkas, done = np.zeros((2, *shape)), None, []
    for place, part in zip(places, parts, strict=True):
        if part.farkas is not None and (farkas is None or part.point is None):
            farkas = Values([np.zeros(shape)])
            farkas.entries[0][place] = part.farkas.entries[0]
        if part.point is None:
            return Solution(part.route, farkas=farkas, converged=part.converged)
        H[place], dual[place] = part.H, 0 if part.dual is None else part.dual
        done.append(part)
    main = max(done, key=lambda part: (part.is_approximate, part.route != CLOSED_FORM, part.H.size))
    return replace(
        main,
        point=Values([H]),
        multipliers=Values([dual]),
        farkas=farkas,
        converged=all(part.converged for part in done),
        timed_out=any(part.timed_out for part in done),
        hit_step_limit=any(part.hit_step_limit for part in done),
    )


def assemble_sparse(
    shape: tuple[int, ...],
    places: Sequence[tuple[Array, Array]],
    parts: Iterable[Solution],
    *,
    renumbers: bool = True,
) -> Solution:
    """The same into a sparse H, from parts that have been judged. The last one names the route."""
    entries, done, parts = [(np.zeros(0), np.arange(0), np.arange(0))], [], iter(parts)
    for rows, columns in places:
        try:
            part = next(parts)
        except InfeasibleBoundsError as error:
            if not renumbers:
                raise
            line = int((rows if error.is_row else columns)[error.line])
            raise InfeasibleBoundsError(line, is_row=error.is_row) from None
        if part.point is None:
            return part
        found = sp.coo_array(part.H, copy=True)  # SciPy sorts in place when it merely reads H
        entries.append((found.data, rows[found.row], columns[found.col]))
        done.append(replace(part, point=None, multipliers=None, interior_multipliers=None))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    routes = [CLOSED_FORM, *(part.route for part in done if part.route != CLOSED_FORM)]
    return Solution(
        routes[-1],
        Values([sp.csr_array((values, (rows, columns)), shape)]),
        converged=all(part.converged for part in done),
        timed_out=any(part.timed_out for part in done),
        is_approximate=any(part.is_approximate for part in done),
        is_heuristic=any(part.is_heuristic for part in done),
        verdict=combine_verdicts([part.verdict for part in done]),
    )
