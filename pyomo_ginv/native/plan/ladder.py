"""The only list of fallbacks. A rung is tried only if those before it have not settled all."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_ginv.errors import TimeLimitError, UnboundedError, UndecidedError
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.measures import largest_safe_norm
from pyomo_ginv.native.backends.interior.block_map import BlockMap
from pyomo_ginv.native.basic_inverses import best_known_inverse
from pyomo_ginv.native.certify import Certifier
from pyomo_ginv.native.certify_sparse import SparseProof
from pyomo_ginv.native.plan.attempt import Attempt, through
from pyomo_ginv.native.plan.choice import splitting_applies
from pyomo_ginv.native.plan.general_solver import general_solutions
from pyomo_ginv.native.plan.settings import Settings, log
from pyomo_ginv.native.plan.warm_starts import WarmStarts
from pyomo_ginv.native.presolve.cost_scaling import (
    CEILING,
    HIGH_CEILING,
    SIDE_COST_RANGE,
    mean_cost,
    model_cost_scales,
)
from pyomo_ginv.native.presolve.equilibration import equilibrate
from pyomo_ginv.native.presolve.feasibility import drop_objective
from pyomo_ginv.native.presolve.large_bounds import drop_large_bounds
from pyomo_ginv.native.presolve.transposition import transpose
from pyomo_ginv.native.problem import Block, Problem
from pyomo_ginv.native.solution import COLUMNS, SPLITTING, Solution, Values, WarmStart
from pyomo_ginv.status import Status

# Cautious steps are tried only while one takes under a second. Where A itself is too
# ill-conditioned for a gap of NOISY_GAP they seldom help, and must be cheaper still.
CAUTIOUS_ORDER, NOISY_CAUTIOUS_ORDER, NOISY_GAP = 3000, 1000, 1e-6
# The ceiling on costs under which Newton steps lose few digits.
LOW_CEILING = 1e3
# All but free entries can grow until their rounding spoils the equations; these powers of the
# costs, tried in turn, stop them.
SAFER_POWERS = (0.3, 0.1, 0.0)
# Prices for a broken limit, tried in turn: each must exceed the multipliers, but costs digits.
LIMIT_PRICES = (1e4, 1e8)
# Beyond this a general solver is no help where the engine has a valid inverse.
HOPELESS_CONDITION = 1e8
# In radii of a limit on noise: from farther out, the pseudoinverse is as good a start.
FARTHEST_START = 3


class Ladder:
    """Yields judged solutions, in the problem's own units, and keeps them in `tried`.

    `solve` climbs the whole ladder of another problem.
    """

    def __init__(
        self, problem: Problem, settings: Settings, solve: Callable[[Problem, Settings], Solution]
    ) -> None:
        self._problem, self._settings, self._solve = problem, settings, solve
        self.certifier, self.tried = (
            Certifier(problem, settings.gap, settings.deadline),
            list[Solution](),
        )
        self._units = equilibrate(problem)
        log.debug("%s", self._units.reason)
        (self._scaled,) = self._units.problems
        self._last = Solution("")

    def __iter__(self) -> Iterator[Solution]:
        block = self._problem.blocks[0]
        has_one_way = block.is_sparse or block.objective == "l21" or block.nuclear
        if self._problem.limits_noise:
            if (yield from self._with_limited_noise()):
                return
        elif self._problem.side_constraints is not None:
            yield from map(self._judged, self._with_a_side())
        elif block.is_sparse:
            yield from self._kept_sparse()
        elif has_one_way:
            yield self._judged(Attempt(self._settings).solve(self._scaled))
        else:
            yield from map(self._judged, self._without_a_side())
        if self._settings.allows_general_solver and not has_one_way:
            yield from self._by_a_general_solver()

    def least_broken(self) -> Values | None:
        return self._units.back([self._least_broken(self._scaled)]).point

    def _insisting(self, attempt: Attempt, problem: Problem) -> Iterator[Solution]:
        """From a warm start, from a cold one, and with cautious steps, until one converges."""
        yield self._try(attempt, problem)
        if not self._last.converged and attempt.settings.starts.were_used:
            attempt.settings.starts.forget()
            yield self._try(attempt, problem, "a cold start")
        if self._caution_may_help(problem):
            yield self._try(replace(attempt, cautious=True), problem, "cautious steps")

    def _caution_may_help(self, problem: Problem) -> bool:
        if problem.side_constraints is not None:
            return not self._last.converged
        if self._last.converged and self.tried[-1].status is Status.FEASIBLE:
            return False
        if self._last.route == SPLITTING or self._last.point is None:
            return False
        block = (flipped.problems[0] if (flipped := transpose(problem)) else problem).block
        most = CAUTIOUS_ORDER if block.svd.roundoff < NOISY_GAP else NOISY_CAUTIOUS_ORDER
        usual, cautious = (BlockMap.of(block, eliminate=it).order for it in (True, False))
        return usual != cautious <= most

    def _without_a_side(self) -> Iterator[Solution]:
        attempt, problem = Attempt(self._settings), self._scaled
        block, weights = problem.block, problem.block.weights
        yield from self._insisting(attempt, problem)
        is_refuted = self._last.farkas is not None and weights.is_constrained
        if self._last.route == COLUMNS and self._last.point is None and not is_refuted:
            log.debug("next: no simplex, as its tolerances are too coarse for this matrix")
            yield from self._insisting(attempt := replace(attempt, splits_columns=False), problem)
        if self._last.hit_step_limit and not self._last.timed_out:
            log.debug("next: the interior point, as splitting has taken longer than that would")
            yield from self._insisting(attempt := replace(attempt, after_splitting=True), problem)
        if weights.is_unweighted or self._last.point is None:
            return
        moving = self._moving_part()
        is_capped = weights.finite_costs > CEILING * mean_cost(weights, moving)
        if not self._last.converged and not weights.is_constrained:
            yield self._try(replace(attempt, ceiling=LOW_CEILING), problem, "a lower ceiling")
        if (is_capped * moving).any():
            yield self._try(replace(attempt, ceiling=HIGH_CEILING), problem, "a higher ceiling")
        multipliers = self._last.multipliers
        for power in SAFER_POWERS:
            if self._last.point and np.linalg.norm(self._last.H) > largest_safe_norm(block.svd):
                moderate = self._try(replace(attempt, power=power), problem, "more equal costs")
                yield replace(moderate, multipliers=multipliers)

    def _with_limited_noise(self) -> Generator[Solution, None, bool]:
        """Returns whether the answer without the limit keeps it. That one has had every rung."""
        attempt, suits = Attempt(self._settings), splitting_applies(self._problem)
        if suits:
            yield self._judged(self._try(attempt, self._scaled))
        usual = self._without_the_limit()
        if (verdict := self.certifier.carry_over(usual)).status is not Status.UNDECIDED:
            self.tried.append(replace(usual, verdict=verdict, converged=True))
            yield self.tried[-1]
            return True
        if suits and self._last.point is None and self._last.farkas is None:
            near = replace(self._scaled.block, start=_start_at(self._problem.block, usual))
            insisting = replace(attempt, is_known_active=True)
            yield self._judged(self._try(insisting, Problem([near]), "the limit binds after all"))
        return False

    def _without_the_limit(self) -> Solution:
        log.debug("next: no limit on noise, as it may not bind")
        blocks = [replace(block, max_noise=None) for block in self._problem.blocks]
        with suppress(TimeLimitError, UnboundedError, UndecidedError):
            return self._solve(replace(self._problem, blocks=blocks), self._settings)
        return Solution("")

    def _kept_sparse(self) -> Iterator[Solution]:
        block = self._problem.block
        for guesses in (True, False):
            proof = SparseProof(block, self._settings.deadline)
            found = Attempt(self._settings, guesses=guesses, proof=proof).solve(self._scaled)
            is_proved = block.objective != "nnz" and not found.is_heuristic
            yield self._with_verdict(self._units.back([found]), proof.bound if is_proved else None)
            if not found.is_heuristic or self.tried[-1].status is not Status.UNDECIDED:
                return
            log.debug("next: no rows left out")

    def _with_a_side(self) -> Iterator[Solution]:
        usual, dearest = model_cost_scales(self._scaled)
        # At the dearest level only the dearest costs show, and at the usual one steps may founder.
        levels = [usual, dearest] if SIDE_COST_RANGE * usual < dearest else [dearest]
        if (near := drop_large_bounds(self._scaled)) is not None:
            log.debug("%s", near.reason)
            for level in levels:
                yield from (near.back([it]) for it in self._at_a_level(near.problems[0], level))
        for level in levels:
            yield from self._at_a_level(self._scaled, level)

    def _at_a_level(self, problem: Problem, level: float) -> Iterator[Solution]:
        least_broken = None
        for price in LIMIT_PRICES:
            if self.tried:
                log.debug("next: level %.1e, and a price of %.0e on limits", level, price)
            found = self._settled(
                Attempt(self._settings, level=level, constraint_penalty=price), problem
            )
            if found.timed_out or (found.converged and found.seems_feasible):
                yield replace(found, ray=None)
            if found.ray is not None:
                least_broken = least_broken or self._least_broken(problem)
                yield replace(least_broken, ray=found.ray)
            if found.farkas is None:
                return

    def _least_broken(self, problem: Problem) -> Solution:
        log.debug("next: a conflict among the limits, or a point to start a ray from")
        cold = Attempt(replace(self._settings, starts=WarmStarts()))
        return through(drop_objective(problem), problem, lambda it: self._settled(cold, it))

    def _settled(self, attempt: Attempt, problem: Problem) -> Solution:
        """The last that `_insisting` gives. With a side, the others are not worth judging."""
        for found in self._insisting(attempt, problem):
            if found.timed_out:
                break
        return found

    def _by_a_general_solver(self) -> Iterator[Solution]:
        block, is_alone = self._problem.blocks[0], self._problem.side_constraints is None
        valid = [each for each in self.tried if each.verdict.status is Status.FEASIBLE]
        is_enough = block.objective == "nnz" or block.svd.condition > HOPELESS_CONDITION
        if any(each.is_optimal for each in self.tried) or (is_alone and valid and is_enough):
            return
        log.debug("next: a general solver")
        self._settings.report("no verdict is proved; asking a general solver")
        near = next((each.point for each in self.tried if is_alone and each.point), None)
        found = general_solutions(
            self._problem, self.certifier.form_map, near, self._settings.deadline
        )
        yield from map(self._with_verdict, found)

    def _try(self, attempt: Attempt, problem: Problem, change: str | None = None) -> Solution:
        if change:
            log.debug("next: %s", change)
        if problem.side_constraints is None and self._last.seems_feasible:
            attempt = replace(attempt, level=mean_cost(problem.block.weights, self._moving_part()))
        self._last = attempt.solve(problem)
        return self._last

    def _moving_part(self) -> Array:
        """The last H, without the lines that no cost can move."""
        if (flipped := transpose(self._scaled)) is None:
            return self._last.H * ~self._scaled.block.fixed_rows
        return self._last.H * ~flipped.problems[0].block.fixed_rows.T

    def _judged(self, scaled: Solution) -> Solution:
        block = self._scaled.blocks[0]
        is_free = self._problem.side_constraints is None and not (
            block.is_restricted or block.is_penalized
        )
        if scaled.timed_out and is_free and not block.is_sparse:
            log.debug("clock: time is up, so an inverse that needs no solving may be better")
            H, name = best_known_inverse(block, (scaled.H, scaled.route))
            scaled = replace(scaled.replace_H(H), route=name)
        elif self._problem.side_constraints is None and scaled.farkas is not None:
            scaled = replace(scaled, point=None)  # clipped to its limits, it could pass for valid
        return self._with_verdict(self._units.back([scaled]))

    def _with_verdict(self, solution: Solution, sparse_bound: float | None = None) -> Solution:
        solution = replace(solution, point=solution.point and self._problem.clipped(solution.point))
        self.tried.append(
            replace(solution, verdict=(verdict := self.certifier.verdict(solution, sparse_bound)))
        )
        bound = "" if verdict.bound is None else f"; the bound is {verdict.bound:.7g}"
        log.debug("verdict: %s, by %s%s", verdict.status, solution.route, bound)
        return self.tried[-1]


def _start_at(block: Block, usual: Solution) -> WarmStart | None:
    """An optimum far outside the ball would only mislead."""
    if usual.point is None or usual.dual is None or block.ball is None:
        return None
    if block.ball.relative_distance(H := block.scale_inverse(usual.H)) > FARTHEST_START:
        return None
    return WarmStart(H, usual.dual / np.where(block.weights.costs > 0, block.weights.costs, np.inf))
