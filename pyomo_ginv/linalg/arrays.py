"""The types that every module shares."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import sparray

Array = NDArray[Any]
Sparse = sparray
Labels = tuple[Hashable, ...]
EPS = float(np.finfo(np.float64).eps)
# The relative error that a chain of well-conditioned float64 operations is taken to leave.
ROUNDING = 1e-12
