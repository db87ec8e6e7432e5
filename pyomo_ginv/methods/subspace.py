"""One LP for each rank, on a well-chosen subspace; docs/subspace.md derives it."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Sequence

import numpy as np

from pyomo_ginv.errors import InfeasibleError, InputError
from pyomo_ginv.linalg.affine import leading_directions
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import inverse_rank
from pyomo_ginv.methods.method import Steps, Stop
from pyomo_ginv.options import reachable_rank
from pyomo_ginv.relaxation import Searching, Solution

TIE = 1e-9


def subspace(relaxation: Searching, *, ranks: Iterable[int] | None = None, seed: int) -> Steps:
    """For rank r + k, let H be nonzero on only k directions of null(A')."""
    r = sum(factors.rank for factors in relaxation.equalized)
    asked = None if ranks is None else _checked(ranks, r)
    first = relaxation.solve()
    top = _rank(relaxation, first)
    if from_the_top := asked is None or asked[-1] >= top:
        yield first
    counts = [rank - r for rank in asked or range(r, top) if rank < top]
    if relaxation.standalone:
        yield from _searched(relaxation, first, counts, seed)
    elif skipped := (yield from _descending(relaxation, first, counts)):
        return Stop(
            "infeasible",
            f"The model was infeasible at rank {', '.join(map(str, skipped))} on the subspaces "
            "tried; the other ranks are kept.",
            skipped,
        )
    which = f"every rank from {top} down to {r}" if asked is None else "the chosen ranks"
    return Stop("converged", f"Traced {which}.", from_the_top=from_the_top)


def _checked(ranks: Iterable[int], r: int) -> list[int]:
    if isinstance(ranks, str) or not isinstance(ranks, Iterable) or not (given := list(ranks)):
        raise InputError(f"ranks must be a list of at least one rank, not {ranks!r}.")
    return sorted({reachable_rank("ranks", rank, r) for rank in given})


def _rank(relaxation: Searching, solution: Solution) -> int:
    return sum(map(inverse_rank, relaxation.equalized, solution.inverses))


def _searched(relaxation: Searching, first: Solution, counts: list[int], seed: int) -> Steps:
    """Go up from the lowest rank, so that each LP can be held to beat the one before."""
    factors = relaxation.equalized[0]
    below = None
    if counts[:1] == [0]:
        relaxation.restrict([factors.U[:, :0]])
        yield (below := relaxation.solve())
    counts = [count for count in counts if count]
    for count, proposal in relaxation.propose(first, counts, seed).items():
        rank = factors.rank + count
        if below is None or not _ties(below, first):
            relaxation.restrict([proposal])
            solution = relaxation.with_exact_zeros(relaxation.solve(), count)
            if below is None or _ties(solution, below):
                below = solution
        if _rank(relaxation, below) < rank:
            below = _raised(relaxation, below, first, rank)
        yield below
    return None


def _ties(solution: Solution, best: Solution) -> bool:
    return solution.cost <= best.cost * (1 + TIE)


def _raised(relaxation: Searching, low: Solution, first: Solution, rank: int) -> Solution:
    """An inverse of exactly `rank` that is no worse than `low`.

    P1 and P3 bind each column of H by itself. So taking a column from the unrestricted optimum
    keeps them, cannot raise the 1-norm, and changes the rank by at most one.
    """
    factors, H, H13 = relaxation.equalized[0], low.inverses[0].copy(), first.inverses[0]
    savings = np.round((relaxation.column_costs(H) - relaxation.column_costs(H13)) / low.cost, 10)
    for j in np.argsort(-savings, kind="stable"):
        H[:, j] = H13[:, j]
        if inverse_rank(factors, H) >= rank:
            break
    mixed = relaxation.replaced(low, H)
    if _ties(mixed, first):
        return mixed
    relaxation.restrict([leading_directions(factors, factors.to_scaled(H), rank - factors.rank)[0]])
    solution = relaxation.solve()
    return solution if _ties(solution, mixed) and _rank(relaxation, solution) == rank else mixed


def _descending(
    relaxation: Searching, solution: Solution, counts: list[int]
) -> Generator[Solution, None, dict[int, str]]:
    """A search would not see the user's constraints, so read each subspace off the last H."""
    r, skipped = sum(factors.rank for factors in relaxation.equalized), {}
    for count in reversed(counts):
        relaxation.restrict(_largest(relaxation.equalized, solution.inverses, count))
        try:
            yield (solution := relaxation.solve())
        except InfeasibleError as error:
            skipped[r + count] = str(error)
    return skipped


def _largest(
    factors: Sequence[Factorization], inverses: Sequence[Array], count: int
) -> list[Array]:
    """Share `count` directions among the blocks, largest first."""
    found = [leading_directions(f, H, count) for f, H in zip(factors, inverses, strict=True)]
    ranked = sorted((-size, block) for block, (_, sizes) in enumerate(found) for size in sizes)
    owners = [block for _, block in ranked[:count]]
    return [directions[:, : owners.count(block)] for block, (directions, _) in enumerate(found)]
