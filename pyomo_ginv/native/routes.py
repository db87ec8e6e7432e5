"""Which route takes a problem, and why.

The estimates are in seconds on one core of the machine in docs/performance.md. Only their ratios
matter, and a factor of two either way does little harm.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_ginv.limits import MAX_NEWTON_ENTRIES
from pyomo_ginv.linalg.affine import inverse_set
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.units import spread
from pyomo_ginv.native.backends.simplex import columns
from pyomo_ginv.native.columns.factored import is_sparse
from pyomo_ginv.native.interior import route as interior
from pyomo_ginv.native.interior.program import Program
from pyomo_ginv.native.prices import Prices
from pyomo_ginv.native.splitting import route as splitting
from pyomo_ginv.options import one_of, reject_unknown

ROUTES = (interior.ROUTE, splitting.ROUTE, columns.ROUTE)
# The interior point runs while one of its steps takes no more than about 0.2 s.
EXACT_FLOPS, EXACT_ENTRIES = 8e9, 3_000_000
# Splitting crawls under bounds or widely spread costs, so there a step may take ten times that.
AWKWARD_FACTOR, AWKWARD_SPREAD = 10, 1e3
# Beyond this, the echelon form magnifies HiGHS's tolerance past what the gate allows.
SIMPLEX_CONDITION = 1e5
# Tied optima take the interior point a second solve, and splitting only a few steps more.
TIED_ORDER = 1200
# Below this gap splitting crawls too.
TIGHT_GAP = 1e-6
# A whole interior-point solve for each flop of one step; a simplex solve for each row and
# nonzero; a splitting solve for each flop of one projection.
INTERIOR_SECONDS, SIMPLEX_SECONDS, SPLITTING_SECONDS = 5e-10, 5e-9, 3e-8
# What any LP costs, and the time below which no route is worth changing.
LP_OVERHEAD, NEGLIGIBLE_SECONDS = 1e-3, 0.3
# The most entries of H in one LP.
GROUP_ENTRIES = 20_000


def chosen_route(options: Mapping[str, Any] | None) -> str | None:
    reject_unknown(options or {}, ["route"], "native solver")
    route = (options or {}).get("route")
    return None if route is None else one_of("route", route, ROUTES)


def takes_interior(program: Program, gap: float, route: str | None, tied: bool = False) -> bool:
    """Or else splitting."""
    if not program.is_plain or program.space.cuts is not None:
        return True
    if route in (interior.ROUTE, splitting.ROUTE):
        return route == interior.ROUTE
    if gap < TIGHT_GAP:
        return program.entries <= MAX_NEWTON_ENTRIES
    prices = program.prices
    awkward = prices.restricts or spread(prices.costs) > AWKWARD_SPREAD
    if tied and not awkward and program.order > TIED_ORDER:
        return False
    most = EXACT_FLOPS * (AWKWARD_FACTOR if awkward else 1)
    return program.flops <= most and program.space.origin.size <= EXACT_ENTRIES


def columns_win(factors: Factorization, prices: Prices, gap: float, one_of_many: bool) -> bool:
    """Whether simplex is the quickest way to the uncoupled columns."""
    (m, n), r = factors.shape, factors.rank
    if prices.restricts:  # only simplex settles feasibility column by column
        return True
    sparse = is_sparse(factors.A)
    if factors.condition > SIMPLEX_CONDITION and not sparse:
        return False
    simplex = m * _simplex_seconds(factors)
    program = Program(inverse_set(factors, "P13"), prices=prices)
    if takes_interior(program, gap, None):
        rival = INTERIOR_SECONDS * program.flops
        return simplex < rival + 10 * LP_OVERHEAD and (one_of_many or rival > NEGLIGIBLE_SECONDS)
    # Splitting does not finish on a sparse matrix, nor at a tight gap.
    return sparse or gap < TIGHT_GAP or simplex < SPLITTING_SECONDS * 4 * m * n * min(r, n - r)


def largest_group(factors: Factorization) -> float:
    """Up to how many coupled columns are better off in one LP, whose time grows as their square."""
    n, k = factors.shape[1], factors.null_space.dimension
    return min(
        GROUP_ENTRIES / n, INTERIOR_SECONDS * 12 * k * k * n / (3 * _simplex_seconds(factors))
    )


def _simplex_seconds(factors: Factorization) -> float:
    (m, n), r = factors.shape, factors.rank
    nonzeros = np.count_nonzero(factors.A) * r / m if is_sparse(factors.A) else r * (n - r) / 2
    return float(LP_OVERHEAD + SIMPLEX_SECONDS * r * (nonzeros + n))


def may_tie(A: Array) -> bool:
    """Optima tie where the data repeats itself, as in graphs and designs."""
    sample = np.abs(A[A != 0])[:100_000]
    return len(np.unique(sample)) < len(sample) / 4
