"""What a model puts beside its inverses: other variables, rows, and terms of the objective."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_ginv.errors import UnsuitableSolverError
from pyomo_ginv.linalg.arrays import Array, Sparse


@dataclass(frozen=True, eq=False)
class VariableBounds:
    """The `rows` that hold one unknown alone: its place, its coefficient and the range it gets.

    `least` and `most` are what they leave of each unknown together.
    """

    rows: Array
    unknowns: Array
    coefficients: Array
    ranges: Array
    least: Array
    most: Array


@dataclass(frozen=True, eq=False)
class SideConstraints:
    """Adds linear w + s (s / 2 - targets) + constant, and asks for lower <= rows w <= upper.

    Here s is squares w. The unknowns w are the entries of each H, row by row, and then the other
    variables. For each of those, `owners` has the entry whose negative part it is, or -1.
    """

    linear: Array
    squares: Sparse
    targets: Array
    rows: Sparse
    lower: Array
    upper: Array
    owners: Array
    constant: float = 0.0

    @property
    def linear_costs(self) -> Array:
        """Those at w = 0."""
        return self.linear - self.squares.T @ self.targets

    @cached_property
    def bounds(self) -> VariableBounds:
        rows = np.flatnonzero(np.diff(self.rows.indptr) == 1)
        starts = self.rows.indptr[rows]
        unknowns, coefficients = self.rows.indices[starts], self.rows.data[starts]
        ranges = np.stack([self.lower, self.upper])[:, rows] / coefficients
        ranges = np.where(coefficients > 0, ranges, ranges[::-1])  # crossed limits stay crossed
        least, most = np.full(len(self.linear), -np.inf), np.full(len(self.linear), np.inf)
        np.maximum.at(least, unknowns, ranges[0])
        np.minimum.at(most, unknowns, ranges[1])
        return VariableBounds(rows, unknowns, coefficients, ranges, least, most)


class TooManyRows(UnsuitableSolverError):
    """`row` is one of too many that would each add a line to the dense Newton matrix."""

    def __init__(self, row: int, count: int) -> None:
        super().__init__(row, count)
        self.row, self.count = row, count
