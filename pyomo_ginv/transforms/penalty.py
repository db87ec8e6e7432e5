"""The transformation `ginv.penalty`, which penalizes the violation of P2."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.core import TransformationFactory

from pyomo_ginv.blocks.additions import (
    existing_part,
    require_penalty_size,
    set_penalty,
)
from pyomo_ginv.blocks.base import PenroseBlockData
from pyomo_ginv.options import non_negative, one_of
from pyomo_ginv.transforms.base import BlockTransformation, options

FIRST_MU = {"l1": 0.01, "frobenius": 0.1}


@TransformationFactory.register("ginv.penalty", doc="Penalize the violation of linear P2.")
class Penalty(BlockTransformation):
    """Add mu times a norm of H A pinv(A) - H to the objective, in place of an earlier penalty."""

    CONFIG = options(
        norm=(None, "'l1' or 'frobenius' (squared). Default: the one in place, else 'l1'."),
        mu=(None, "The weight, for A / scale. Default: the paper's first, 0.01 or 0.1."),
    )
    changes_objective = True

    def plan(self, block: PenroseBlockData, config: Any) -> Callable[[], None]:
        current = getattr(existing_part(block, "penalty"), "norm", "l1")
        norm = one_of("norm", current if config.norm is None else config.norm, FIRST_MU)
        mu = FIRST_MU[norm] if config.mu is None else non_negative("mu", config.mu)
        require_penalty_size(block.factors)
        return lambda: set_penalty(block, norm, mu)
