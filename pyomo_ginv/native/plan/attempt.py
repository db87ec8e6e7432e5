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
from pyomo_ginv.native.presolve.components import by_components
from pyomo_ginv.native.presolve.cost_scaling import (
    CEILING,
    HIGH_CEILING,
    Window,
    at_right_level,
    in_window,
    likely_level,
    mean_cost,
    middle_cost,
)
from pyomo_ginv.native.presolve.dependent_rows import by_dependent_rows
from pyomo_ginv.native.presolve.fixed_rows import without_fixed_rows
from pyomo_ginv.native.presolve.full_rank import one_sided
from pyomo_ginv.native.presolve.networks import as_shortest_paths, is_a_network
from pyomo_ginv.native.presolve.reduction import Reduction
from pyomo_ginv.native.presolve.transposition import transposed
from pyomo_ginv.native.presolve.uncoupled_columns import by_columns
from pyomo_ginv.native.presolve.unscaling import in_own_units
from pyomo_ginv.native.presolve.zero_cost_entries import on_free_entries
from pyomo_ginv.native.presolve.zero_rows import without_zero_lines
from pyomo_ginv.native.problem import Piece, Problem
from pyomo_ginv.native.reweighting import sparsest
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
from pyomo_ginv.native.weights import Prices
from pyomo_ginv.runtime.deadline import GRACE, LATE
from pyomo_ginv.runtime.threads import single_blas_thread

Solve = Callable[[Problem], Solution]
Reduce = Callable[[Problem], Reduction | None]

# In this order, they take a basic piece apart.
STRUCTURAL: Sequence[Reduce] = (without_zero_lines, by_components, one_sided, transposed)
# A sparse one was split before it was factored, and only one side of it is known.
STRUCTURAL_IF_SPARSE: Sequence[Reduce] = (transposed, one_sided)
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
        Those of the `Window` of costs. Without a side the level is a first guess, if there is one.
    slack
        By what factor splitting may exceed the gap, as the rest of H is exact.
    limit_price
        What a broken limit of the side costs.
    """

    settings: Settings
    _: KW_ONLY
    splits_columns: bool = True
    guesses: bool = True
    insists: bool = False
    after_splitting: bool = False
    cautious: bool = False
    level: float | None = None
    ceiling: float = CEILING
    power: float = 1.0
    slack: float = 1.0
    limit_price: float = 1.0
    proof: SparseProof | None = None

    def solve(self, problem: Problem) -> Solution:
        if problem.side is None and problem.piece.is_basic:
            steps = STRUCTURAL_IF_SPARSE if problem.piece.is_sparse else STRUCTURAL
            return self._apart(problem, steps, parts=1)
        if problem.side is None:
            return finish.without_noise(problem, self._whole(problem))
        found = through(without_fixed_rows(problem), problem, self._with_a_side)
        return finish.without_noise(problem, found)

    def _with_a_side(self, problem: Problem) -> Solution:
        solve = partial(run.bordered, self.settings, self.limit_price, cautious=self.cautious)
        return through(in_window(problem, Window(self.level or 1.0, HIGH_CEILING)), problem, solve)

    def _apart(self, problem: Problem, steps: Sequence[Reduce], parts: int) -> Solution:
        if not steps:
            return self._connected(problem, parts)
        reduction = steps[0](problem)
        parts *= 1 if reduction is None else len(reduction.problems)
        return through(reduction, problem, partial(self._apart, steps=steps[1:], parts=parts))

    def _connected(self, problem: Problem, parts: int) -> Solution:
        piece, settings = problem.piece, self.settings
        if (
            self.splits_columns
            and is_a_network(piece)
            and choice.paths_win(piece, settings.gap, settings.route)
        ):
            paths = replace(self, settings=replace(settings, route=COLUMNS))
            solve = partial(paths._connected, parts=parts)
            return through(as_shortest_paths(problem, settings.gap), problem, solve)
        if piece.is_sparse:
            return self._kept_sparse(problem)
        columns = self._by_columns(problem, parts)
        found = through(columns, problem, self._columns_or_core)
        if not found.seems_feasible:
            return found
        if columns is not None:
            found = finish.from_columns(piece, found, self.settings.deadline)
        return finish.without_noise(problem, found)

    def _by_columns(self, problem: Problem, parts: int) -> Reduction | None:
        piece, route = problem.piece, self.settings.route
        if not (self.splits_columns and piece.factors.rank and piece.space.dimension):
            return None
        if problem.limits_noise:
            return None
        if route != COLUMNS and (route or not choice.columns_win(piece, self.settings.gap, parts)):
            return None
        width = piece.shape[1]
        largest_core = width - 1 if route == COLUMNS else width * 3 / 4
        return by_columns(problem, choice.largest_group(piece.svd), largest_core)

    def _columns_or_core(self, problem: Problem) -> Solution:
        piece = problem.piece
        return self._whole(problem) if piece.columns is None else by_simplex(piece, self.settings)

    def _kept_sparse(self, problem: Problem) -> Solution:
        largest_core = choice.PROVED_CORE / problem.piece.shape[0] if self.guesses else math.inf
        reduction = by_dependent_rows(problem, choice.SPARSE_GROUP, largest_core)
        log.debug("%s", reduction.reason)
        apart, *cores = (each.piece for each in reduction.problems)

        def solutions() -> Iterator[Solution]:
            yield (found := by_simplex(apart, self.settings, self.proof))
            yield from (self._core(core, apart.prices.value(found.H)) for core in cores)

        return reduction.back(solutions())

    def _core(self, piece: Piece, cost_of_the_rest: float) -> Solution:
        """It is judged here, as the columns beside it were, since the whole has no `space`."""
        share = cost_of_the_rest / (piece.prices.value(piece.space.origin) or math.inf)
        slack = min(max(1.0, (1 + share) / 2), MOST_SLACK)
        with single_blas_thread():  # SuperLU's threads and NumPy's would fight
            found = replace(self, slack=slack)._whole(Problem([piece]))
            assert self.proof is not None and piece.columns is not None
            self.proof.add_coupled_columns(
                piece.columns.groups[0], found, self.settings.gap * slack
            )
        if not found.seems_feasible:
            return Solution(found.route)
        return found.with_H(piece.prices.clipped(found.H))

    def _whole(self, problem: Problem) -> Solution:
        # Given, so that the copies which reductions make of the piece do not find it anew.
        piece = replace(problem.piece, given_space=problem.piece.space)
        deadline = self.settings.deadline
        if time_estimates.of_setting_up(piece) > max(0.0, deadline.remaining) + GRACE:
            log.debug("clock: no back end could start in time")
            return Solution(PSEUDOINVERSE, Values([piece.space.origin]), late=True)
        found = self._optimum(piece)
        if not found.seems_feasible or not piece.is_basic or found.route == CLOSED_FORM:
            return found
        if found.late:
            return finish.with_quick_zeros(piece, found, deadline)
        return self._sparsest(piece, found) if piece.objective == "nnz" else found

    def _sparsest(self, piece: Piece, first: Solution) -> Solution:
        rounds = [first]

        def again(prices: Prices) -> Array:
            log.debug("reweighting: round %d", len(rounds))
            rounds.append(found := self._optimum(replace(piece, prices=prices)))
            if found.late or not found.seems_feasible:
                raise TimeLimitError(LATE) if found.late else SolverError
            return found.H

        X = sparsest(first.H, piece.prices, again, by_column=piece.space.banned.dimension == 0)
        is_approximate = any(each.is_approximate for each in rounds)
        return replace(first.with_H(X), late=rounds[-1].late, is_approximate=is_approximate)

    def _optimum(self, piece: Piece) -> Solution:
        settings, problem = self.settings, Problem([piece])
        is_its_turn = self.after_splitting and choice.most_steps(piece, settings) < math.inf
        name, reason = choice.back_end(
            piece, settings.gap, INTERIOR if is_its_turn else settings.route
        )
        log.debug("back end: %s, as %s", name, reason)
        if name == CLOSED_FORM:
            return run.closed_form(piece)
        if name == ROW_WEIGHTS:
            return run.row_weights(settings, piece)
        if name == NUCLEAR_SPLITTING:
            return run.two_norms(settings, piece)
        if problem.limits_noise:
            return through(without_fixed_rows(problem), problem, self._in_a_ball)
        solve: Solve = partial(run.one_norm, settings, self.slack)
        if name == INTERIOR:
            solve = partial(run.plain, settings, cautious=self.cautious)
        else:
            budget = run.splitting_budget(settings, piece)
            if (free := on_free_entries(problem, budget, settings.deadline)) is not None:
                return through(free, problem, solve)
        if piece.prices.is_plain:
            return solve(problem)
        return through(without_fixed_rows(problem), problem, partial(self._in_window, solve))

    def _in_a_ball(self, problem: Problem) -> Solution:
        def priced(own: Problem) -> Solution:
            solve = partial(run.in_a_ball, self.settings, insists=self.insists)
            if (prices := own.piece.prices).is_plain:
                return solve(own)
            return replace(self, level=middle_cost(prices.costs))._in_window(solve, own)

        return through(in_own_units(problem), problem, priced)

    def _in_window(self, solve: Solve, problem: Problem) -> Solution:
        def at(level: float) -> Solution:
            window = Window(level, self.ceiling, self.power)
            return through(in_window(problem, window), problem, solve)

        def mean_cost_of(found: Solution) -> float:
            is_over = found.late or found.point is None
            return 0.0 if is_over else mean_cost(problem.piece.prices, found.H)

        return at_right_level(at, mean_cost_of, self.level or likely_level(problem.piece))
