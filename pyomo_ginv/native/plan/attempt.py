"""One pass over a problem in equal units: reduce, solve, finish, and map back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial

from pyomo_ginv.errors import SolverError, TimeLimitError
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.certify_sparse import SparseProof
from pyomo_ginv.native.crossover import finish
from pyomo_ginv.native.plan import choice, run, time_estimates
from pyomo_ginv.native.plan.by_simplex import by_simplex
from pyomo_ginv.native.plan.settings import Settings, log
from pyomo_ginv.native.presolve.components import split_components
from pyomo_ginv.native.presolve.cost_scaling import (
    CEILING,
    HIGH_CEILING,
    CostScaling,
    estimate_cost_scale,
    geometric_mean_cost,
    mean_cost,
    scale_costs,
    solve_at_cost_scale,
)
from pyomo_ginv.native.presolve.dependent_rows import split_sparse_columns
from pyomo_ginv.native.presolve.fixed_rows import remove_fixed_rows
from pyomo_ginv.native.presolve.full_rank import simplify_full_rank
from pyomo_ginv.native.presolve.networks import is_network, reduce_to_shortest_paths
from pyomo_ginv.native.presolve.reduction import Reduction
from pyomo_ginv.native.presolve.transposition import transpose
from pyomo_ginv.native.presolve.uncoupled_columns import split_dense_columns
from pyomo_ginv.native.presolve.unscaling import unscale_for_ball
from pyomo_ginv.native.presolve.zero_cost_entries import solve_on_zero_cost_entries
from pyomo_ginv.native.presolve.zero_rows import remove_zero_rows_and_columns
from pyomo_ginv.native.problem import Block, Problem
from pyomo_ginv.native.reweighting import reweighted_l1
from pyomo_ginv.native.solution import (
    CLOSED_FORM,
    COLUMNS,
    INTERIOR,
    NUCLEAR_SPLITTING,
    PSEUDOINVERSE,
    ROW_WEIGHTS,
    Solution,
    Values,
)
from pyomo_ginv.native.weights import WeightsAndBounds
from pyomo_ginv.runtime.deadline import GRACE, TIME_LIMIT_MESSAGE
from pyomo_ginv.runtime.threads import single_blas_thread

Solve = Callable[[Problem], Solution]
Reduce = Callable[[Problem], Reduction | None]

# In this order, they take a basic piece apart.
STRUCTURAL: Sequence[Reduce] = (
    remove_zero_rows_and_columns,
    split_components,
    simplify_full_rank,
    transpose,
)
# A sparse one was split before it was factored, and only one side of it is known.
STRUCTURAL_IF_SPARSE: Sequence[Reduce] = (transpose, simplify_full_rank)
# Beyond this slack, making the zeros exact takes most of the time anyway.
MOST_SLACK = 10


def through(reduction: Reduction | None, problem: Problem, solve: Solve) -> Solution:
    """Solve by way of a reduction of the problem, if there is one."""
    if reduction is None:
        return solve(problem)
    log.debug("%s", reduction.reason)
    return reduction.back(map(solve, reduction.problems))


@dataclass(frozen=True)
class Attempt:
    """The ladder varies these.

    Attributes
    ----------
    splits_columns
        Whether uncoupled columns may go to simplex.
    guesses
        Whether P1 of a large sparse A may choose which dependent rows to leave out.
    insists
        Whether splitting goes on where a limit on noise seems not to bind.
    after_splitting
        Whether that gave way, so that the interior point takes all that it can.
    cautious
        Whether the interior point takes its slower, surer steps.
    level, ceiling, power
        Those of the `CostScaling` of costs. Without a side the level is a first guess, if there is one.
    slack
        By what factor splitting may exceed the gap, as the rest of H is exact.
    limit_price
        What a broken limit of the side costs.
    """

    settings: Settings
    _: KW_ONLY
    splits_columns: bool = True
    guesses: bool = True
    is_known_active: bool = False
    after_splitting: bool = False
    cautious: bool = False
    level: float | None = None
    ceiling: float = CEILING
    power: float = 1.0
    slack: float = 1.0
    constraint_penalty: float = 1.0
    proof: SparseProof | None = None

    def solve(self, problem: Problem) -> Solution:
        if problem.side_constraints is None and problem.block.is_decomposable:
            steps = STRUCTURAL_IF_SPARSE if problem.block.is_sparse else STRUCTURAL
            return self._apart(problem, steps, parts=1)
        if problem.side_constraints is None:
            return finish.remove_roundoff(problem, self._whole(problem))
        found = through(remove_fixed_rows(problem), problem, self._with_a_side)
        return finish.remove_roundoff(problem, found)

    def _with_a_side(self, problem: Problem) -> Solution:
        solve = partial(
            run.bordered, self.settings, self.constraint_penalty, cautious=self.cautious
        )
        return through(
            scale_costs(problem, CostScaling(self.level or 1.0, HIGH_CEILING)), problem, solve
        )

    def _apart(self, problem: Problem, steps: Sequence[Reduce], parts: int) -> Solution:
        if not steps:
            return self._connected(problem, parts)
        reduction = steps[0](problem)
        parts *= 1 if reduction is None else len(reduction.problems)
        return through(reduction, problem, partial(self._apart, steps=steps[1:], parts=parts))

    def _connected(self, problem: Problem, parts: int) -> Solution:
        block, settings = problem.block, self.settings
        if (
            self.splits_columns
            and is_network(block)
            and choice.prefers_shortest_paths(block, settings.gap, settings.route)
        ):
            paths = replace(self, settings=replace(settings, route=COLUMNS))
            solve = partial(paths._connected, parts=parts)
            return through(reduce_to_shortest_paths(problem, settings.gap), problem, solve)
        if block.is_sparse:
            return self._kept_sparse(problem)
        columns = self._by_columns(problem, parts)
        found = through(columns, problem, self._columns_or_core)
        if not found.seems_feasible:
            return found
        if columns is not None:
            found = finish.finish_simplex(block, found, self.settings.deadline)
        return finish.remove_roundoff(problem, found)

    def _by_columns(self, problem: Problem, parts: int) -> Reduction | None:
        block, route = problem.block, self.settings.route
        if not (self.splits_columns and block.factors.rank and block.space.dimension):
            return None
        if problem.limits_noise:
            return None
        if route != COLUMNS and (
            route or not choice.prefers_simplex(block, self.settings.gap, parts)
        ):
            return None
        width = block.shape[1]
        largest_core = width - 1 if route == COLUMNS else width * 3 / 4
        return split_dense_columns(problem, choice.largest_group(block.svd), largest_core)

    def _columns_or_core(self, problem: Problem) -> Solution:
        block = problem.block
        return self._whole(problem) if block.columns is None else by_simplex(block, self.settings)

    def _kept_sparse(self, problem: Problem) -> Solution:
        largest_core = (
            choice.LARGEST_PROVED_GROUP / problem.block.shape[0] if self.guesses else math.inf
        )
        reduction = split_sparse_columns(problem, choice.SPARSE_GROUP, largest_core)
        log.debug("%s", reduction.reason)
        apart, *cores = (each.block for each in reduction.problems)

        def solutions() -> Iterator[Solution]:
            yield (found := by_simplex(apart, self.settings, self.proof))
            yield from (self._core(core, apart.weights.value(found.H)) for core in cores)

        return reduction.back(solutions())

    def _core(self, block: Block, cost_of_the_rest: float) -> Solution:
        """It is judged here, as the columns beside it were, since the whole has no `space`."""
        share = cost_of_the_rest / (block.weights.value(block.space.origin) or math.inf)
        slack = min(max(1.0, (1 + share) / 2), MOST_SLACK)
        with single_blas_thread():  # SuperLU's threads and NumPy's would fight
            found = replace(self, slack=slack)._whole(Problem([block]))
            assert self.proof is not None and block.columns is not None
            self.proof.add_coupled_columns(
                block.columns.groups[0], found, self.settings.gap * slack
            )
        if not found.seems_feasible:
            return Solution(found.route)
        return found.replace_H(block.weights.clipped(found.H))

    def _whole(self, problem: Problem) -> Solution:
        # Given, so that the copies which reductions make of the piece do not find it anew.
        block = replace(problem.block, given_space=problem.block.space)
        deadline = self.settings.deadline
        if time_estimates.setup_seconds(block) > max(0.0, deadline.remaining) + GRACE:
            log.debug("clock: no back end could start in time")
            return Solution(PSEUDOINVERSE, Values([block.space.origin]), timed_out=True)
        found = self._optimum(block)
        if not found.seems_feasible or not block.is_decomposable or found.route == CLOSED_FORM:
            return found
        if found.timed_out:
            return finish.sparsify_unfinished(block, found, deadline)
        return self._sparsest(block, found) if block.objective == "nnz" else found

    def _sparsest(self, block: Block, first: Solution) -> Solution:
        rounds = [first]

        def again(weights: WeightsAndBounds) -> Array:
            log.debug("reweighting: round %d", len(rounds))
            rounds.append(found := self._optimum(replace(block, weights=weights)))
            if found.timed_out or not found.seems_feasible:
                raise TimeLimitError(TIME_LIMIT_MESSAGE) if found.timed_out else SolverError
            return found.H

        X = reweighted_l1(
            first.H, block.weights, again, by_column=block.space.banned.dimension == 0
        )
        is_approximate = any(each.is_approximate for each in rounds)
        return replace(
            first.replace_H(X), timed_out=rounds[-1].timed_out, is_approximate=is_approximate
        )

    def _optimum(self, block: Block) -> Solution:
        settings, problem = self.settings, Problem([block])
        is_its_turn = (
            self.after_splitting and choice.splitting_step_limit(block, settings) < math.inf
        )
        name, reason = choice.choose_back_end(
            block, settings.gap, INTERIOR if is_its_turn else settings.route
        )
        log.debug("back end: %s, as %s", name, reason)
        if name == CLOSED_FORM:
            return run.closed_form(block)
        if name == ROW_WEIGHTS:
            return run.row_weights(settings, block)
        if name == NUCLEAR_SPLITTING:
            return run.nuclear_splitting(settings, block)
        if problem.limits_noise:
            return through(remove_fixed_rows(problem), problem, self._in_a_ball)
        solve: Solve = partial(run.one_norm, settings, self.slack)
        if name == INTERIOR:
            solve = partial(run.plain, settings, cautious=self.cautious)
        else:
            budget = run.splitting_budget(settings, block)
            if (free := solve_on_zero_cost_entries(problem, budget, settings.deadline)) is not None:
                return through(free, problem, solve)
        if block.weights.is_unweighted:
            return solve(problem)
        return through(remove_fixed_rows(problem), problem, partial(self._in_window, solve))

    def _in_a_ball(self, problem: Problem) -> Solution:
        def priced(own: Problem) -> Solution:
            solve = partial(run.in_a_ball, self.settings, is_known_active=self.is_known_active)
            if (weights := own.block.weights).is_unweighted:
                return solve(own)
            return replace(self, level=geometric_mean_cost(weights.costs))._in_window(solve, own)

        return through(unscale_for_ball(problem), problem, priced)

    def _in_window(self, solve: Solve, problem: Problem) -> Solution:
        def at(level: float) -> Solution:
            window = CostScaling(level, self.ceiling, self.power)
            return through(scale_costs(problem, window), problem, solve)

        def mean_cost_of(found: Solution) -> float:
            is_over = found.timed_out or found.point is None
            return 0.0 if is_over else mean_cost(problem.block.weights, found.H)

        return solve_at_cost_scale(
            at, mean_cost_of, self.level or estimate_cost_scale(problem.block)
        )
