"""Run the simplex back end on uncoupled columns, each in a window of costs of its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.errors import SolverError, TimeLimitError
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.backends.simplex.batches import BatchResult
from pyomo_ginv.native.backends.simplex.columns import Workers, solve_columns
from pyomo_ginv.native.backends.simplex.equations import column_lps
from pyomo_ginv.native.backends.simplex.lp import SIMPLEX_TOLERANCE, ColumnLP, Vertex
from pyomo_ginv.native.basic_inverses import fallback_seconds_per_column, sparse_fallback_columns
from pyomo_ginv.native.certify import exact_gap
from pyomo_ginv.native.certify_sparse import SparseProof
from pyomo_ginv.native.column_lps import ColumnLPs
from pyomo_ginv.native.plan.settings import Settings, log
from pyomo_ginv.native.plan.size_checks import require_memory_if_square
from pyomo_ginv.native.presolve.cost_scaling import (
    HIGH_CEILING,
    CostScaling,
    geometric_mean_cost,
    mean_cost,
    solve_at_cost_scale,
)
from pyomo_ginv.native.problem import Block
from pyomo_ginv.native.solution import COLUMNS, Solution, Values
from pyomo_ginv.native.weights import NONE_FEASIBLE_YET, InfeasibleBoundsError, WeightsAndBounds


class WindowedLP(ColumnLP):
    """Each column starts from the level of the one before."""

    _cost_scale = 0.0
    _windowed: tuple[WeightsAndBounds, float, WeightsAndBounds] | None = None

    def solve(self, b: Array, weights: WeightsAndBounds, most_pivots: int | None = None) -> Vertex:
        as_it_is = super().solve
        if weights.is_unweighted:
            return as_it_is(b, weights, most_pivots)

        def at(cost_scale: float) -> Vertex:
            # The same object lets the LP see that its last basis may serve again.
            if self._windowed is None or self._windowed[:2] != (weights, cost_scale):
                costs = CostScaling(cost_scale, HIGH_CEILING).costs(weights.costs)
                self._windowed, self._cost_scale = (
                    (weights, cost_scale, replace(weights, costs=costs)),
                    cost_scale,
                )
            vertex = as_it_is(b, self._windowed[2], most_pivots)
            return replace(vertex, y=vertex.y * cost_scale)

        first = self._cost_scale or geometric_mean_cost(weights.costs)
        return solve_at_cost_scale(at, lambda vertex: mean_cost(weights, vertex.x[:, None]), first)


class _Conflict(Exception):
    """Stops the other columns."""


def by_simplex(block: Block, settings: Settings, proof: SparseProof | None = None) -> Solution:
    """Columns that the time limit leaves unfinished get those of an inverse that is at hand."""
    log.debug("back end: %s, as simplex is the quickest way to them", COLUMNS)
    workers = Workers(settings.deadline, settings.executor, settings.report)
    if proof is not None:
        return _kept_sparse(block, workers, settings.gap, proof)
    dual = np.zeros(block.shape)

    def take(lps: ColumnLPs, result: BatchResult) -> None:
        if result.farkas is None:
            slopes = lps.matrix.T @ result.Y
        else:
            dual[:], lps = 0, lps.part([result.X.shape[1]])
            ray = lps.matrix.T @ result.farkas[:, None]
            slopes = sp.coo_array(ray * (np.abs(ray) > SIMPLEX_TOLERANCE * np.abs(ray).max()))
        values, rows, columns = lps.placed(slopes)
        dual[rows, columns] = values
        if result.farkas is not None:
            raise _Conflict

    try:
        found, left = solve_columns(block, column_lps(block), workers, take, WindowedLP)
    except _Conflict:
        return Solution(COLUMNS, farkas=Values([dual]), converged=True)
    except SolverError as error:
        log.debug("%s", error)
        return Solution(COLUMNS)
    H = found.H.toarray()  # type: ignore[attr-defined]
    H[:, left] = block.space.origin[:, left]
    return replace(found, point=Values([H]), multipliers=Values([dual]))


def _kept_sparse(block: Block, workers: Workers, gap: float, proof: SparseProof) -> Solution:
    assert block.columns is not None
    guessed, all_lps = block.columns.guessed, column_lps(block)
    if not block.sparse.is_bundle:
        require_memory_if_square(all_lps, workers.deadline)
    is_proved = block.objective != "nnz" and not len(guessed)
    failed = Solution(COLUMNS, is_heuristic=bool(len(guessed)))
    gap = exact_gap(block.sparse, gap) if block.weights.is_unweighted else gap

    def take(lps: ColumnLPs, result: BatchResult) -> None:
        joint = lps.entries is not None
        if result.farkas is not None:
            columns = lps.part([result.X.shape[1]]).columns
            proof.raise_if_infeasible(columns, result.farkas, joint=joint)
            raise _Conflict
        if is_proved:
            proof.add_columns(lps.finished_by(result.X), result.X, result.Y, gap, joint=joint)

    try:
        sparing = replace(workers, reserve=fallback_seconds_per_column(block.sparse))
        found, left = solve_columns(block, all_lps, sparing, take, WindowedLP)
    except InfeasibleBoundsError:
        raise
    except (_Conflict, SolverError) as error:
        log.debug("%s", str(error) or "A column seems to have no solution.")
        return failed
    if len(left):
        if not block.weights.allows_zero:
            raise TimeLimitError(NONE_FEASIBLE_YET)
        found = found.replace_H(
            found.H + sparse_fallback_columns(block.sparse, all_lps, left, workers.deadline)
        )
    return replace(found, is_heuristic=failed.is_heuristic)
