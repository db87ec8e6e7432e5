"""What is known of a problem and its answer."""

from __future__ import annotations

from enum import Enum


class Status(str, Enum):
    """How a solve ended. Only the certifier in `native/` gives out the first three values."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    FEASIBLE = "feasible"
    TIME_LIMIT = "time_limit"
    UNDECIDED = "undecided"

    def __str__(self) -> str:
        return str(self.value)
