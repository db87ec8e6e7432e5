"""The one place that needs pandas."""

from __future__ import annotations

from typing import Any

from pyomo_ginv.errors import GinvError
from pyomo_ginv.linalg.arrays import Array, Labels


def to_frame(values: Array, index: Labels | None, columns: Labels | None) -> Any:
    """Return a copy of `values` as a pandas DataFrame with these labels."""
    try:
        import pandas
    except ImportError as error:
        raise GinvError("A DataFrame needs pandas: pip install pandas") from error
    axes = [None if labels is None else pandas.Index(list(labels)) for labels in (index, columns)]
    return pandas.DataFrame(values.copy(), index=axes[0], columns=axes[1])
