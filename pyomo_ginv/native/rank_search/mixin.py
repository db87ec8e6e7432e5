"""The searching half of a relaxation of one matrix."""

from __future__ import annotations

from collections.abc import Sequence

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.native.rank_search.directions import search_directions
from pyomo_ginv.native.rank_search.exact_zeros import without_tiny_entries
from pyomo_ginv.relaxation import Solution
from pyomo_ginv.runtime import Deadline


class MatrixSearch:
    factors: Sequence[Factorization]
    deadline: Deadline

    def propose(self, first: Solution, counts: Sequence[int], seed: int) -> dict[int, Array]:
        return search_directions(self.factors[0], first.inverses[0], counts, seed, self.deadline)

    def with_exact_zeros(self, solution: Solution, count: int) -> Solution:
        H = without_tiny_entries(self.factors[0], solution.inverses[0], count, self.deadline)
        return solution.with_inverse(self.factors[0], H)
