"""The types that every module shares."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import sparray

Array = NDArray[Any]
Sparse: TypeAlias = sparray
Lines = Array | list[int]
"""Some rows or columns, by their places or by marks."""
Labels = tuple[Hashable, ...]
EPS = float(np.finfo(np.float64).eps)
# The relative error that a chain of well-conditioned float64 operations is taken to leave.
ROUNDING = 1e-12


def divided(X: Array | Sparse, by: Array) -> Array | Sparse:
    """`by` is a row, a column or one number. A sparse X stays sparse."""
    if isinstance(X, np.ndarray):
        return X / by
    entries = X.tocoo(copy=True)
    entries.data /= np.broadcast_to(by, X.shape)[entries.row, entries.col]
    return entries.tocsr()
