"""A way in and a way back, as in CVXPY's `reductions`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.certify import together
from pyomo_ginv.native.problem import Problem
from pyomo_ginv.native.solution import CLOSED_FORM, Solution, Values
from pyomo_ginv.native.weights import InadmissibleError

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


def assembled(
    shape: tuple[int, ...], places: Sequence[Place], parts: Iterable[Solution]
) -> Solution:
    """From independent parts of one H, which is zero elsewhere. One without a point ends them."""
    (H, dual), conflict, done = np.zeros((2, *shape)), None, []
    for place, part in zip(places, parts, strict=True):
        if part.conflict is not None and (conflict is None or part.point is None):
            conflict = Values([np.zeros(shape)])
            conflict.entries[0][place] = part.conflict.entries[0]
        if part.point is None:
            return Solution(part.route, conflict=conflict, converged=part.converged)
        H[place], dual[place] = part.H, 0 if part.dual is None else part.dual
        done.append(part)
    main = max(done, key=lambda part: (part.is_approximate, part.route != CLOSED_FORM, part.H.size))
    return replace(
        main,
        point=Values([H]),
        multipliers=Values([dual]),
        conflict=conflict,
        converged=all(part.converged for part in done),
        late=any(part.late for part in done),
        gave_way=any(part.gave_way for part in done),
    )


def assembled_sparsely(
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
        except InadmissibleError as error:
            if not renumbers:
                raise
            line = int((rows if error.is_row else columns)[error.line])
            raise InadmissibleError(line, is_row=error.is_row) from None
        if part.point is None:
            return part
        found = sp.coo_array(part.H, copy=True)  # SciPy sorts in place when it merely reads H
        entries.append((found.data, rows[found.row], columns[found.col]))
        done.append(replace(part, point=None, multipliers=None, inner=None))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    routes = [CLOSED_FORM, *(part.route for part in done if part.route != CLOSED_FORM)]
    return Solution(
        routes[-1],
        Values([sp.csr_array((values, (rows, columns)), shape)]),
        converged=all(part.converged for part in done),
        late=any(part.late for part in done),
        is_approximate=any(part.is_approximate for part in done),
        is_heuristic=any(part.is_heuristic for part in done),
        verdict=together([part.verdict for part in done]),
    )
