"""What holds for a whole solve."""

from __future__ import annotations

import logging
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, field

from pyomo_ginv.native.plan.warm_starts import WarmStarts
from pyomo_ginv.runtime.deadline import NEVER, Deadline
from pyomo_ginv.runtime.progress import Report, silent
from pyomo_ginv.tolerances import DEFAULT_GAP

log = logging.getLogger("pyomo_ginv.plan")


@dataclass(frozen=True)
class Settings:
    """`route` forces a back end. With `allows_general_solver`, a general solver gets what is not proved."""

    deadline: Deadline = NEVER
    gap: float = DEFAULT_GAP
    _: KW_ONLY
    route: str | None = None
    allows_general_solver: bool = False
    executor: Executor | None = None
    report: Report = silent
    starts: WarmStarts = field(default_factory=WarmStarts)
