"""One rule for labels: match by them where both sides have them, and refuse a partial match."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from pyomo_ginv.errors import InputError, warn
from pyomo_ginv.linalg.arrays import Array, Labels
from pyomo_ginv.options import suggestion


def labels_of(data: Any) -> tuple[Labels | None, ...]:
    """Return the labels of each axis of a pandas, xarray or polars object; any other has none."""
    if hasattr(data, "dims") and hasattr(data, "coords"):
        return tuple(
            tuple(data.coords[d].values.tolist()) if d in data.coords else None for d in data.dims
        )
    if not hasattr(data, "to_numpy"):
        return ()
    index = getattr(data, "index", None)
    rows = None if index is None or callable(index) else tuple(index)
    return (rows, tuple(data.columns)) if hasattr(data, "columns") else (rows,)


def order_for(
    wanted: Labels | None, given: Labels | None, name: str, of: str, *, lenient: bool = False
) -> Array | None:
    """Where each of `wanted` stands in `given`; None to go by position.

    `name` is the side that has `given`, and `of` names those that it must match. If
    `lenient`, labels that have nothing in common draw a warning rather than an error.
    """
    if wanted is None or given is None or wanted == given or len(wanted) != len(given):
        return None
    if set(wanted) != set(given):  # a file turns every label into text
        wanted, given = tuple(map(str, wanted)), tuple(map(str, given))
    if wanted == given:
        return None
    if len(set(wanted)) == len(wanted) and set(wanted) == set(given):
        position = {label: at for at, label in enumerate(given)}
        return np.array([position[label] for label in wanted])
    if _only_counts(given) or (_only_counts(wanted) and not set(wanted) & set(given)):
        return None  # pandas numbers what has no labels
    if lenient and not _folded(wanted) & _folded(given):
        warn(f"The labels of {name} have nothing in common with {of}, so they go by position.")
        return None
    strange = next((label for label in given if label not in set(wanted)), None)
    if strange is None:
        repeated = Counter(given).most_common(1)[0][0]
        problem = f"the label {repeated!r} is repeated, and the order differs"
    else:
        problem = f"the label {strange!r} is not among them.{suggestion(strange, map(str, wanted))}"
    raise InputError(
        f"The labels of {name} are not those of {of}: {problem.rstrip('.')}. Correct the labels, "
        "or leave them out (to_numpy() in Python) to match by position.".replace("?.", "?")
    )


def _folded(labels: Labels) -> set[str]:
    return {str(label).strip().casefold() for label in labels}


def _only_counts(labels: Labels) -> bool:
    return all(str(label) == str(at) for at, label in enumerate(labels))


def named(labels: Labels | None, positions: Array, side: str) -> str:
    """Name the first five of these rows or columns for a message, by label or by position."""
    names = [repr(labels[at] if labels else int(at)) for at in positions[:5]]
    more = f" and {len(positions) - 5} more" * (len(positions) > 5)
    return f"{side}{'s' * (len(positions) > 1)} {', '.join(names)}{more}"
