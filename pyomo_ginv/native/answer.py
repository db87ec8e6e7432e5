"""What a route of the engine hands back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ginv.linalg.arrays import Array

Report = Callable[[str], None]
"""Called now and then with a remark on the progress."""

CLOSED_FORM = "closed form"
# The proved gap that counts as exact: what a simplex solver's tolerances give.
EXACT_GAP = 1e-7


def silent(remark: str) -> None:
    pass


@dataclass(frozen=True)
class Answer:
    """A feasible H in scaled units. It is `solved` when its optimality was certified, and `late`
    when the deadline came first. `is_rough` says that it is only as exact as the gap asked for."""

    H: Any
    route: str
    solved: bool
    lower_bound: float | None = None
    dual: Array | None = None
    late: bool = False
    is_rough: bool = False


def combined(H: Any, answers: Sequence[Answer]) -> Answer:
    """The answer whose independent pieces these are; the largest open piece names the route."""
    main = max(answers, key=lambda a: (a.is_rough, a.route != CLOSED_FORM, np.prod(a.H.shape)))
    return Answer(
        H,
        main.route,
        all(answer.solved for answer in answers),
        sum(answer.lower_bound or 0.0 for answer in answers),
        late=any(answer.late for answer in answers),
        is_rough=main.is_rough,
    )
