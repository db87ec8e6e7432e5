"""The searching half of a relaxation of one matrix."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.native.problem import Prices
from pyomo_ginv.native.rank_search.directions import search_directions
from pyomo_ginv.native.rank_search.exact_zeros import without_tiny_entries
from pyomo_ginv.relaxation import Solution
from pyomo_ginv.runtime import Deadline


class MatrixSearch:
    equalized: Sequence[Factorization]
    deadline: Deadline
    prices: Prices

    def replaced(self, solution: Solution, H: Array) -> Solution:
        return solution.with_inverse(self.equalized[0], H, self.prices.value(H))

    def column_costs(self, H: Array) -> Array:
        return (np.abs(H) * self.prices.costs).sum(axis=0)

    def propose(self, first: Solution, counts: Sequence[int], seed: int) -> dict[int, Array]:
        return search_directions(self.equalized[0], first.inverses[0], counts, seed, self.deadline)

    def with_exact_zeros(self, solution: Solution, count: int) -> Solution:
        H = without_tiny_entries(self.equalized[0], solution.inverses[0], count, self.deadline)
        return self.replaced(solution, H)


class ModelSearch:
    equalized: Sequence[Factorization]
    deadline: Deadline

    @property
    def factors(self) -> Sequence[Factorization]:
        return [factors.in_own_units for factors in self.equalized]
