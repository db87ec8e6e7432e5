"""Solve a request for a large sparse A without dense factors, where that can be done."""

from __future__ import annotations

import math
from dataclasses import replace

import scipy.sparse as sp

from pyomo_ginv.api import heuristics
from pyomo_ginv.api.optimum import solve_on_engine
from pyomo_ginv.api.request import Request, is_native
from pyomo_ginv.factor.components import Factoring, convert_if_sparse
from pyomo_ginv.factor.rank import Cutoff
from pyomo_ginv.io.objects import Matrix
from pyomo_ginv.linalg.arrays import divide
from pyomo_ginv.linalg.noise import measurable_parts
from pyomo_ginv.native.plan.choice import chosen_route
from pyomo_ginv.native.solution import COLUMNS
from pyomo_ginv.results.inverse import Inverse
from pyomo_ginv.results.verify import excess_noise
from pyomo_ginv.runtime.memory import CHEAP_ENTRIES, require_dense_size

# Up to these sizes an objective does better on dense factors, in seconds: the search for few rows
# sees more swaps, and that for few nonzeros tries it too. Row norms have no other way.
DENSE_SEARCHES = {
    "rows": CHEAP_ENTRIES / 2,
    "columns": CHEAP_ENTRIES / 2,
    "nnz": CHEAP_ENTRIES,
    "l21": math.inf,
}


def solve_sparse_matrix(request: Request, matrix: Matrix, cutoff: Cutoff) -> Inverse | None:
    """Return the inverse, or None where one SVD is better or is needed.

    An active limit on noise needs dense factors, so this can only show that it is inactive.
    """
    if (sparse := _sparse_form(request, matrix)) is None:
        return None
    unlimited = replace(request, max_noise=None, max_output_noise=None)
    if sparse.covariance is None or "3" not in request.properties:
        inverse = _solve(unlimited, sparse, cutoff)
    else:
        inverse = _solve_weighted(unlimited, sparse, cutoff)
    return None if inverse is None or excess_noise(inverse, **request.noise_limits) else inverse


def _sparse_form(request: Request, matrix: Matrix) -> Matrix | None:
    entries = math.prod(matrix.values.shape)
    by_columns = is_native(request.solver) and chosen_route(request.options) in (None, COLUMNS)
    if not by_columns or request.max_rank is not None or request.max_rows is not None:
        return None
    is_correlated = matrix.covariance is not None and matrix.covariance.root is not None
    if is_correlated or entries <= DENSE_SEARCHES.get(request.objective, 0):
        return None
    if (sparse := convert_if_sparse(matrix)) is None or not request.noise_limits:
        return sparse
    return sparse if entries > CHEAP_ENTRIES and measurable_parts(sparse.values) else None


def _solve(request: Request, matrix: Matrix, cutoff: Cutoff) -> Inverse | None:
    is_by_lines = request.objective in ("rows", "columns")
    factoring = Factoring(
        request.properties,
        request.deadline,
        splits=request.weights.allows_zero,
        bundles=not is_by_lines,
    )
    if (components := factoring.of(matrix, cutoff)) is None:
        return None
    if is_by_lines:
        return heuristics.solve_fewest_lines(request, components)
    return solve_on_engine(request, components)


def _solve_weighted(request: Request, matrix: Matrix, cutoff: Cutoff) -> Inverse | None:
    """Weighted least squares is plain least squares, once each row is divided by its deviation.

    The costs undo that division, so that the 1-norm stays on H. The residuals are the divided A's.
    """
    assert matrix.covariance is not None
    deviations, weights = matrix.covariance.deviations[None, :], request.weights
    if any(len(table) > 1 for table in (weights.costs, weights.lower, weights.upper)):
        m, n = matrix.values.shape
        require_dense_size(n, m, "The table of costs, with these variances,")
    whitened = replace(matrix, values=sp.csr_array(divide(matrix.values, deviations.T)))
    own = replace(request, weights=weights.scaled(deviations, 1.0))
    if (inverse := _solve(own, replace(whitened, covariance=None), cutoff)) is None:
        return None
    H = weights.clipped(divide(inverse.to_sparse(), deviations))
    return replace(inverse, H=sp.csr_array(H), _factors=matrix)
