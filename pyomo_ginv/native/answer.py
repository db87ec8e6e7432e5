"""What a route of the engine hands back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.certify import Verdict
from pyomo_ginv.status import Status

Report = Callable[[str], None]
"""Called now and then with a remark on the progress."""

CLOSED_FORM, HIGHS, CLARABEL = "closed form", "highs", "clarabel"
# The proved gap that counts as exact: what a simplex solver's tolerances give.
EXACT_GAP = 1e-7
# The same for an objective with penalties or terms of the user's, whose multipliers are less exact.
MODEL_GAP = 1e-6


def silent(remark: str) -> None:
    pass


@dataclass(frozen=True)
class Answer:
    """An H in scaled units, with the multipliers of its 1-norm and of any penalty.

    A route says only whether it `converged`, by its own measure, or was `late`. `is_approximate`
    says that H is only as exact as the gap asked for. The `verdict` comes from `certify`.
    """

    H: Any
    route: str
    converged: bool
    dual: Array | None = None
    late: bool = False
    is_approximate: bool = False
    penalty_dual: Array | None = None
    verdict: Verdict = field(default_factory=Verdict)

    @property
    def status(self) -> Status:
        return Status.TIME_LIMIT if self.late else self.verdict.status

    @property
    def is_optimal(self) -> bool:
        return self.status is Status.OPTIMAL

    def transposed(self) -> Answer:
        return replace(self, H=self.H.T, dual=None if self.dual is None else self.dual.T)


def solver_name(route: str) -> str:
    return route if route in (HIGHS, CLARABEL) else f"native ({route})"


def combined(H: Any, dual: Array, answers: Sequence[Answer]) -> Answer:
    """The answer whose independent pieces these are; the largest open piece names the route."""
    main = max(
        answers, key=lambda a: (a.is_approximate, a.route != CLOSED_FORM, np.prod(a.H.shape))
    )
    return Answer(
        H,
        main.route,
        all(answer.converged for answer in answers),
        dual,
        late=any(answer.late for answer in answers),
        is_approximate=main.is_approximate,
    )
