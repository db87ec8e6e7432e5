"""The transformation `ginv.reset`, which removes what the others have added."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.core import TransformationFactory

from pyomo_ginv.blocks.additions import ADDITIONS
from pyomo_ginv.blocks.base import PenroseBlockData
from pyomo_ginv.transforms.base import BlockTransformation


@TransformationFactory.register("ginv.reset", doc="Undo every ginv transformation.")
class Reset(BlockTransformation):
    """Remove all that the other transformations added, and restore the objective."""

    reads_blocks = False

    def plan(self, block: PenroseBlockData, config: Any) -> Callable[[], None]:
        def change() -> None:
            if block.component(ADDITIONS) is not None:
                block.del_component(ADDITIONS)

        return change
