"""What a route of the engine hands back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from pyomo_ginv.linalg.arrays import Array

Report = Callable[[float], None]
"""Called now and then with the gap reached so far."""


@dataclass(frozen=True)
class Answer:
    """A feasible H in scaled units. It is `solved` when its optimality was certified."""

    H: Array
    route: str
    solved: bool
    lower_bound: float | None = None
    dual: Array | None = None
