"""The one place that needs pandas."""

from __future__ import annotations

import sys
from typing import Any

from pyomo_ginv.errors import GinvError
from pyomo_ginv.linalg.arrays import Array, Labels


def to_frame(values: Array | list[Any], index: Labels | None, columns: Labels | None) -> Any:
    """Return a copy of `values` as a pandas DataFrame with these labels."""
    try:
        import pandas
    except ImportError as error:
        raise GinvError("A DataFrame needs pandas: pip install pandas") from error
    axes = [None if labels is None else pandas.Index(list(labels)) for labels in (index, columns)]
    return pandas.DataFrame(values.copy(), index=axes[0], columns=axes[1])


def labelled_like(b: Any, x: Array, index: Labels | None) -> Any:
    """Return x as a Series or a DataFrame with this `index` if b is one, and else as it is."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(b, (pandas.Series, pandas.DataFrame)):
        return x
    frame = to_frame(x, index, None)
    return frame[0].rename(b.name) if x.ndim == 1 else frame.set_axis(b.columns, axis=1)
