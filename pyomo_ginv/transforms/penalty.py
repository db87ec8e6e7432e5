"""The transformation `ginv.penalty`, which penalizes the violation of P2."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core import Expression, NonNegativeReals, Param, TransformationFactory, Var, quicksum

from pyomo_ginv.blocks.base import PenroseBlockData
from pyomo_ginv.blocks.equations import constraint, dot
from pyomo_ginv.blocks.seal import seal
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.options import non_negative, one_of
from pyomo_ginv.runtime.memory import require_model_size
from pyomo_ginv.transforms.base import (
    BlockTransformation,
    existing_part,
    is_in_disjunct,
    new_part,
    options,
)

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
        return plan_penalty(block, norm, mu)


def plan_penalty(block: PenroseBlockData, norm: str, mu: float) -> Callable[[], None]:
    """Check that the penalty fits in a model, and return a function that applies it."""
    m, n = block.factors.shape
    require_model_size(2 * n * m * block.factors.rank)

    def change() -> None:
        part = existing_part(block, "penalty")
        if part is None or part.norm != norm:
            part = new_part(block, "penalty")
            _build(part, block, norm)
        part.mu.set_value(mu)

    return change


def _build(part: Any, block: PenroseBlockData, norm: str) -> None:
    H, U = block.entries(), block.factors.rows_unscaled.U
    U = np.where(np.abs(U) < 1e-13, 0, U)
    (n, m), r = H.shape, block.factors.rank
    part.norm = norm
    part.mu = Param(mutable=True, initialize=0.0)
    if norm == "l1":
        part.positive = Var(range(n), range(m), domain=NonNegativeReals)
        part.negative = Var(range(n), range(m), domain=NonNegativeReals)
        violation = {at: part.positive[at] - part.negative[at] for at in np.ndindex(n, m)}
        parts = np.array([*part.positive.values(), *part.negative.values()], dtype=object)
        size = dot(np.tile(np.broadcast_to(block.entry_costs, (n, m)).ravel(), 2), parts)
    else:
        part.violation = violation = Var(range(n), range(m))
        size = block.factors.partly_scaled.scale * quicksum(
            entry**2 for entry in violation.values()
        )
    part.term = Expression(expr=part.mu * size)

    # H A pinv(A) is (H U) U'. Naming H U spares a tall A its m x m projector.
    part.HU = Var(range(n), range(r))
    HU = np.fromiter(part.HU.values(), dtype=object).reshape(n, r)
    part.define_HU = constraint(
        (((i, a), dot(U[:, a], H[i]) == HU[i, a]) for i, a in np.ndindex(n, r)), "H U"
    )
    part.define_violation = constraint(
        (((i, j), dot(U[j], HU[i]) - H[i, j] == violation[i, j]) for i, j in np.ndindex(n, m)),
        "H A pinv(A) - H",
    )
    seal(part, part.define_HU, part.define_violation)
    if is_in_disjunct(block):
        _bound_as_h(part, H)


def _bound_as_h(part: Any, H: Array) -> None:
    """Big-M needs bounds. A row of H U, or of the violation, is no longer than that of H."""
    limits: Any = [getattr(entry, "bounds", (None, None)) for entry in H.ravel()]
    if not any(None in pair for pair in limits):
        length = float(np.abs(limits).max() * np.sqrt(H.shape[1]))
        for variable in part.component_data_objects(Var):
            variable.bounds = (-length if variable.lb is None else 0), length
