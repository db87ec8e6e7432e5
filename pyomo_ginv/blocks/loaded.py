"""Read the H that a solver has loaded into a block, and say what is wrong with it."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_ginv.blocks.noise_limit import limit_in_force
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.noise import noise_of
from pyomo_ginv.results.verify import allowed_residual
from pyomo_ginv.tolerances import SOLVER_RESIDUAL


def loaded_values(block: Any) -> Array:
    """Return the loaded H (n x m), with NaN for an entry that has no value.

    Solvers skip the entries that are in no equation or cost.
    """
    rows = block.entry_rows()
    return np.array([[value(entry, exception=False) for entry in row] for row in rows], float)


def fault_of(block: Any, H: Array) -> str | None:
    """Describe how H breaks the block by more than a solver's tolerance, or return None."""
    residuals = block.residuals(H := np.nan_to_num(H))
    worst = max(residuals, key=residuals.__getitem__)
    if not residuals[worst] <= allowed_residual(block.factors, SOLVER_RESIDUAL):
        return f"misses {worst} by {residuals[worst]:.1e}"
    if is_symmetric(block) and (skew := np.abs(H - H.T).max()) > SOLVER_RESIDUAL * np.abs(H).max():
        return f"differs from its transpose by {skew:.1e}"
    return excess_of_noise(block, H)


def is_symmetric(block: Any) -> bool:
    """Whether it was built so, and all the rows that say so are active."""
    rows = block.component("symmetry")
    return rows is not None and rows.active and all(row.active for row in rows.values())


def excess_of_noise(block: Any, H: Array) -> str | None:
    """Describe how H exceeds the block's `max_noise`, or return None if it does not."""
    limit = limit_in_force(block)
    if limit is None or (noise := noise_of(block.factors, H)) <= limit * (1 + SOLVER_RESIDUAL):
        return None
    return f"has a noise of {noise:.7g}, where max_noise is {limit:.7g}"
