"""The covariance W of the errors in b, as in generalized least squares.

W is held as S R R' S, where S has the standard deviations on its diagonal and R R' is the
correlation matrix. Independent errors thus need no square matrix. Only ratios of variances matter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from pyomo_ginv.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class Covariance:
    """The standard `deviations`, and the lower Cholesky factor `root` of any correlations.

    Users' pickles hold this class: it must not move, and a new field needs a default.
    """

    deviations: Array
    root: Array | None = None

    @cached_property
    def correlations(self) -> Array:
        """The correlation matrix. Ask only where there is a `root`."""
        assert self.root is not None
        return self.root @ self.root.T

    def part(self, chosen: Array) -> Covariance:
        """Return the covariance of the chosen entries of b."""
        if self.root is None:
            return Covariance(self.deviations[chosen])
        root = np.linalg.cholesky(self.correlations[np.ix_(chosen, chosen)])
        return Covariance(self.deviations[chosen], root)

    def propagate(self, H: Array) -> Array:
        """Return H S R, whose rows are as long as the standard deviations of x = H b."""
        scaled = H * self.deviations
        return scaled if self.root is None else scaled @ self.root

    def decorrelate(self, A: Array) -> Array:
        """Return the inverse of the correlation matrix times A."""
        if self.root is None:
            return A
        return scipy.linalg.cho_solve((self.root, True), A, check_finite=False)

    def solve(self, A: Array) -> Array:
        """Return the inverse of W times A."""
        return self.decorrelate(A / self.deviations[:, None]) / self.deviations[:, None]


def is_same_covariance(one: Covariance | None, other: Covariance | None) -> bool:
    """Tell whether two covariances are equal. None stands for equal, independent errors."""
    if one is None or other is None:
        return one is other
    ours, theirs = (np.zeros(0) if each.root is None else each.root for each in (one, other))
    return np.array_equal(one.deviations, other.deviations) and np.array_equal(ours, theirs)


def join_covariances(parts: Sequence[Covariance | None], sizes: Sequence[int]) -> Covariance | None:
    """Return the covariance of independent vectors of these sizes, one after the other."""
    if not any(parts):
        return None
    filled = [part or Covariance(np.ones(size)) for part, size in zip(parts, sizes, strict=True)]
    deviations = np.concatenate([part.deviations for part in filled])
    if all(part.root is None for part in filled):
        return Covariance(deviations)
    roots = (np.eye(len(part.deviations)) if part.root is None else part.root for part in filled)
    return Covariance(deviations, scipy.linalg.block_diag(*roots))
