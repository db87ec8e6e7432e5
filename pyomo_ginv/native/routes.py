"""Choose between the exact and the large route for a 1-norm problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ginv.limits import MAX_NEWTON_ENTRIES, require_newton_size
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import norm1, without_rounding_noise
from pyomo_ginv.native.answer import Answer, Report
from pyomo_ginv.native.interior import route as exact
from pyomo_ginv.native.interior.newton import Program
from pyomo_ginv.native.polish import zeroing_budget
from pyomo_ginv.native.splitting import route as splitting
from pyomo_ginv.options import one_of, reject_unknown
from pyomo_ginv.runtime import Deadline, blas_threads_for

DEFAULT_GAP = 1e-4
CLOSED_FORM = "closed form"

# The exact route runs while one of its steps takes no more than about 0.2 s.
EXACT_FLOPS = 8e9
EXACT_ENTRIES = 3_000_000


def chosen_route(options: Mapping[str, Any] | None) -> str | None:
    reject_unknown(options or {}, ["route"], "native solver")
    route = (options or {}).get("route")
    return None if route is None else one_of("route", route, [exact.ROUTE, splitting.ROUTE])


@dataclass
class Engine:
    factors: Factorization
    deadline: Deadline
    gap: float = DEFAULT_GAP
    route: str | None = None

    @cached_property
    def exact_solver(self) -> exact.ExactSolver:
        return exact.ExactSolver(zeroing_budget(self.factors), self.gap, self.deadline)

    def solve(self, program: Program, report: Report = lambda gap: None) -> Answer:
        space = program.space
        if space.dimension == 0 or self.factors.rank == 0:
            H = without_rounding_noise(space.origin)
            return Answer(H, CLOSED_FORM, True, norm1(H), np.sign(H))
        if self._takes_exact_route(program):
            require_newton_size(program.entries)
            return self.exact_solver.solve(program, report)
        budget = zeroing_budget(self.factors, self.gap / 100)
        # Some float32 BLAS kernels raise the "invalid" flag on sound data; the proof is in float64.
        with blas_threads_for(space.origin.shape), np.errstate(invalid="ignore"):
            return splitting.solve_by_splitting(space, self.gap, budget, self.deadline, report)

    def _takes_exact_route(self, program: Program) -> bool:
        if not program.is_plain or program.space.cuts is not None:
            return True
        if self.route is not None:
            return self.route == exact.ROUTE
        if self.gap < 1e-6:  # splitting would crawl
            return program.entries <= MAX_NEWTON_ENTRIES
        (n, m), k = program.space.origin.shape, program.space.left.dimension
        # The last term, for the many small blocks, counts high because BLAS is slow on them.
        flops = program.order**3 / 3 + program.order**2 * m + 12 * m * k * k * n
        return bool(flops <= EXACT_FLOPS and n * m <= EXACT_ENTRIES)
