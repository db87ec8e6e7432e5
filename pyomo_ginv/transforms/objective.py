"""Stand in for the user's objective while there are penalty terms, without editing it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.core import Block, Objective, minimize, quicksum
from pyomo.gdp import Disjunct

from pyomo_ginv.blocks.base import PenroseBlockData
from pyomo_ginv.errors import InputError

ADDITIONS = "ginv"
STAND_IN = "ginv_objective"


def blocks_under(component: Any) -> Iterator[Any]:
    for data in component.values() if component.is_indexed() else [component]:
        yield from data.block_data_objects(active=True, descend_into=(Block, Disjunct))


def own_objective(model: Any) -> Any:
    """The user's objective, whether or not a stand-in has replaced it."""
    root = model.model()
    stand_in = root.component(STAND_IN)
    active = root.component_data_objects(Objective, active=True)
    own = [found for found in active if found.parent_block() is not stand_in]
    if not own and stand_in is not None and stand_in.sources[0].model() is root:
        own = stand_in.sources[:1]
    if len(own) != 1:
        raise InputError(
            f"The model must have one active objective, but it has {len(own)}. For the "
            "sparsest inverse use Objective(expr=block.norm1)."
        )
    return own[0]


def rebuild(model: Any) -> None:
    """Make the active objective the user's, plus every `term` that the transformations hold."""
    root = model.model()
    terms = [
        part.term
        for block in blocks_under(root)
        if isinstance(block, PenroseBlockData) and block.component(ADDITIONS) is not None
        for part in block.component(ADDITIONS).component_data_objects(Block, descend_into=False)
        if part.component("term") is not None
    ]
    if not terms and root.component(STAND_IN) is None:
        return
    own = own_objective(root)
    sources = [own, own.expr, own.sense, *terms]
    if (stand_in := root.component(STAND_IN)) is not None:
        if not own.active and list(map(id, sources)) == list(map(id, stand_in.sources)):
            return  # only weights changed, which a persistent solver updates in place
        root.del_component(STAND_IN)
    own.activate()
    if terms:
        sign = 1 if own.sense == minimize else -1
        root.add_component(STAND_IN, stand_in := Block())
        stand_in.sources = sources
        stand_in.penalized = Objective(expr=own.expr + sign * quicksum(terms), sense=own.sense)
        own.deactivate()
