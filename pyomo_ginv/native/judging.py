"""From what a route found for a matrix to a certified answer, by a general solver if need be."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ginv.errors import TimeLimitError, UnboundedError, UndecidedError
from pyomo_ginv.linalg.arrays import ROUNDING, Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import EXACT_RESIDUAL, largest_safe_norm, without_rounding_noise
from pyomo_ginv.linalg.zeros import zeroing_budget
from pyomo_ginv.native.answer import EXACT_GAP, MODEL_GAP, Answer
from pyomo_ginv.native.certify import Verdict, judge
from pyomo_ginv.native.duality.statement import Evidence, SeemsInfeasible, SeemsUnbounded
from pyomo_ginv.native.general.handover import general_evidence
from pyomo_ginv.native.interior.program import Program
from pyomo_ginv.native.prices import NONE_ADMISSIBLE_YET, InadmissibleError
from pyomo_ginv.results.verify import passes
from pyomo_ginv.runtime import GRACE, Deadline, blas_threads_for
from pyomo_ginv.status import Status

# Beyond this a general solver is no help where the engine has a valid inverse.
HOPELESS_CONDITION = 1e8


def exact_gap(factors: Factorization, gap: float) -> float:
    """No optimum is known more exactly than the factors of A are."""
    return min(gap, max(EXACT_GAP, factors.noise))


@dataclass(frozen=True)
class Judge:
    """Of one program. With `fewest`, any valid inverse will do, as none is proved the sparsest."""

    program: Program
    properties: str
    factors: Factorization
    gap: float
    deadline: Deadline
    hands_over: bool
    fewest: bool = False

    def certified(self, route: Callable[[], Answer]) -> Answer:
        """The optimum, or else the best answer seen. Raises where there is none."""
        answers: list[Answer] = []
        try:
            answers.append(self._judged(route()))
        except SeemsInfeasible as doubt:
            self._raise_if_proved(Evidence(conflict=self._variables(doubt.conflict, None)))
        except SeemsUnbounded as doubt:
            origin = self.program.space.origin
            self._raise_if_proved(Evidence(origin.ravel(), ray=doubt.ray.ravel()))
        if self.hands_over and not (answers and self._stands(answers[0])):
            try:
                for answer in self._handed_over(answers[0] if answers else None):
                    if answer.is_optimal:
                        return answer
                    answers.append(answer)
            except TimeLimitError:
                if not answers:
                    raise TimeLimitError(NONE_ADMISSIBLE_YET) from None
                answers = [replace(answer, late=True) for answer in answers]
        return self._best(answers)

    def _stands(self, answer: Answer) -> bool:
        is_enough = self.fewest or self.factors.condition > HOPELESS_CONDITION
        return answer.late or answer.is_optimal or (answer.status is Status.FEASIBLE and is_enough)

    def _best(self, answers: list[Answer]) -> Answer:
        valid = [answer for answer in answers if answer.verdict.status is not Status.UNDECIDED]
        if not valid and answers and not self.program.prices.restricts:
            return answers[0]  # the gate will say how it fails
        if not valid:
            way_out = "The limits may be within rounding of infeasible; loosen them."
            if not self.hands_over:
                way_out = "With solver='auto' and no route, HiGHS is asked too."
            raise UndecidedError.of("The engine", way_out)
        return valid[0] if len(valid) == 1 else min(valid, key=self._value)

    def _value(self, answer: Answer) -> float:
        statement = self.program.statement
        return statement.value(statement.equations.extended(answer.H.ravel()))

    def _variables(self, own: Array, on_penalty: Array | None) -> Array:
        rest = self.program.statement.equations.size - own.size
        if not rest:
            return own.ravel()
        return np.r_[own.ravel(), np.zeros(rest) if on_penalty is None else on_penalty.ravel()]

    def _judged(self, answer: Answer) -> Answer:
        with blas_threads_for(answer.H.shape):
            return replace(answer, verdict=self._verdict(answer))

    def _verdict(self, answer: Answer) -> Verdict:
        program, dual = self.program, answer.dual
        gap = exact_gap(self.factors, self.gap)
        if not program.is_plain:
            gap = max(MODEL_GAP, self.factors.noise)
        elif answer.is_approximate or not program.prices.is_plain:
            gap = self.gap
        if dual is not None:
            dual = self._variables(dual, answer.penalty_dual) + program.statement.slopes
        evidence, factors = Evidence(answer.H.ravel(), dual), self.factors
        residual = max(EXACT_RESIDUAL, self.gap / 100 * answer.is_approximate)
        if np.linalg.norm(answer.H) > largest_safe_norm(factors):
            H = factors.from_scaled(answer.H)
            if not passes(factors, H, self.properties, residual):
                return Verdict()  # on its equations to its own rounding, which is too coarse
        limit = self.deadline.shifted(GRACE)
        return judge(program.statement, evidence, max(gap, ROUNDING), residual, limit)

    def _raise_if_proved(self, evidence: Evidence) -> None:
        verdict = judge(self.program.statement, evidence, self.gap, deadline=self.deadline)
        if verdict.status is Status.UNBOUNDED:
            raise UnboundedError(
                "The subproblem is unbounded: the multipliers outweigh the 1-norm."
            )
        if verdict.blame is not None:
            shares = self.program.statement.equations.matrix(verdict.blame, 0).sum(axis=0)
            raise InadmissibleError(int(shares.argmax()))

    def _handed_over(self, answer: Answer | None) -> Iterator[Answer]:
        program, factors = self.program, self.factors
        near, shape = None if answer is None else answer.H.ravel(), program.space.origin.shape
        budgets = [zeroing_budget(factors)]
        for solver, evidence in general_evidence(program.statement, budgets, near, self.deadline):
            if evidence.point is None or evidence.multipliers is None:
                self._raise_if_proved(evidence)
                continue
            X = without_rounding_noise(factors, evidence.point.reshape(shape))
            duals = (evidence.multipliers - program.statement.slopes).reshape(-1, *shape)
            answer = Answer(
                program.prices.clipped(X), solver, True, duals[0], penalty_dual=duals[-1]
            )
            yield self._judged(answer)
