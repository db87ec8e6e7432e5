"""What holds for a whole solve."""

from __future__ import annotations

import logging
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, field

from pyomo_ginv.native.plan.starts import Starts
from pyomo_ginv.runtime import NEVER, Deadline, Report, silent

# Splitting needs several times as long for each further digit.
DEFAULT_GAP = 1e-4

log = logging.getLogger("pyomo_ginv.plan")


@dataclass(frozen=True)
class Settings:
    """`route` forces a back end. With `hands_over`, a general solver gets what is not proved."""

    deadline: Deadline = NEVER
    gap: float = DEFAULT_GAP
    _: KW_ONLY
    route: str | None = None
    hands_over: bool = False
    executor: Executor | None = None
    report: Report = silent
    starts: Starts = field(default_factory=Starts)
