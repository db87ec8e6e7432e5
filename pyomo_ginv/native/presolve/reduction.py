"""One presolve step with its postsolve, and the loop that applies such steps and undoes them.

The design follows CVXPY's `Chain` of reductions, except that a step may split a problem in several.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice

from pyomo_ginv.native.problem import Problem
from pyomo_ginv.native.solution import NO_SOLUTION, Solution

log = logging.getLogger("pyomo_ginv.presolve")


@dataclass(frozen=True)
class Reduction:
    """The `problems` that replace one problem, and the way back from a solution of each.

    `reason` is a line for the log. There are no `problems` if the step found the answer itself.
    """

    reason: str
    problems: Sequence[Problem]
    postsolve: Callable[[Sequence[Solution]], Solution]

    @classmethod
    def single(
        cls,
        reason: str,
        problem: Problem,
        postsolve: Callable[[Solution], Solution] = lambda same: same,
    ) -> Reduction:
        """Make a reduction to one problem, whose postsolve takes one solution."""
        return cls(reason, [problem], lambda solutions: postsolve(*solutions))


Step = Callable[[Problem], Reduction | None]
"""A presolve step returns None for a problem that it does not apply to."""


class Presolve:
    """Applies steps to a problem in turn. `problems` are those that are then left to solve."""

    def __init__(self, problem: Problem, *steps: Step) -> None:
        self.problems = [problem]
        self._applied: list[list[Reduction]] = []
        self.apply(*steps)

    @property
    def problem(self) -> Problem:
        """The only problem that is left, where no step splits."""
        (problem,) = self.problems
        return problem

    def apply(self, *steps: Step) -> None:
        """Apply each step to every problem that the steps before it have left."""
        for step in steps:
            reductions = [step(each) or Reduction.single("", each) for each in self.problems]
            for reduction in reductions:
                if reduction.reason:
                    log.debug("presolve: %s", reduction.reason)
            self._applied.append(reductions)
            self.problems = [each for reduction in reductions for each in reduction.problems]

    def postsolve(self, *solutions: Solution) -> Solution:
        """Turn a solution of each of `problems` into one of the original problem.

        The last ones may be left out if an earlier one has no point, as the whole then has none.
        """
        found = [*solutions, *[NO_SOLUTION] * (len(self.problems) - len(solutions))]
        for reductions in reversed(self._applied):
            waiting = iter(found)
            found = [each.postsolve([*islice(waiting, len(each.problems))]) for each in reductions]
        return found[0]
