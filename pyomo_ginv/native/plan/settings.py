"""What holds for a whole solve, and what varies from one attempt to the next."""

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
    """The options of one solve.

    `route` forces a back end. With `allows_general_solver`, HiGHS or Clarabel gets a matrix on
    which the engine proves nothing. `starts` carries warm starts from one solve to the next.
    """

    deadline: Deadline = NEVER
    gap: float = DEFAULT_GAP
    _: KW_ONLY
    route: str | None = None
    allows_general_solver: bool = False
    executor: Executor | None = None
    report: Report = silent
    starts: WarmStarts = field(default_factory=WarmStarts)


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """What a driver varies from one attempt at a block to the next.

    Attributes
    ----------
    use_simplex
        Whether uncoupled columns, or a whole sparse LP, may go to simplex, and a network to
        shortest paths.
    prefer_interior
        Whether the interior point takes the blocks on which splitting has a step limit.
    is_limit_active
        Whether the limit on noise is known to be active. If not, splitting stops as soon as the
        limit looks inactive.
    cost_exponent
        The power that the costs are raised to. Below 1 it draws them together.
    gap_factor
        The multiple of the gap that splitting may leave, where the rest of H is exact.
    """

    use_simplex: bool = True
    prefer_interior: bool = False
    is_limit_active: bool = False
    cost_exponent: float = 1.0
    gap_factor: float = 1.0
