"""One LP for each rank, on a well-chosen subspace; docs/subspace.md derives it."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Sequence

import numpy as np

from pyomo_ginv.errors import InfeasibleError, InputError
from pyomo_ginv.linalg.affine import leading_directions
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.inputs import Array
from pyomo_ginv.linalg.measures import inverse_rank
from pyomo_ginv.methods.method import Steps, Stop
from pyomo_ginv.native.subspace_search import search_directions
from pyomo_ginv.options import reachable_rank
from pyomo_ginv.relaxation import Relaxation, Solution
from pyomo_ginv.runtime import Deadline

TIE = 1e-9


def subspace(
    relaxation: Relaxation, *, ranks: Iterable[int] | None = None, seed: int, deadline: Deadline
) -> Steps:
    """For rank r + k, let H be nonzero on only k directions of null(A')."""
    r = sum(factors.rank for factors in relaxation.factors)
    asked = None if ranks is None else _checked(ranks, r)
    first = relaxation.solve()
    top = _rank(relaxation, first)
    if from_the_top := asked is None or asked[-1] >= top:
        yield first
    counts = [rank - r for rank in asked or range(r, top) if rank < top]
    if relaxation.standalone:
        yield from _searched(relaxation, first, counts, seed, deadline)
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


def _rank(relaxation: Relaxation, solution: Solution) -> int:
    return sum(map(inverse_rank, relaxation.factors, solution.inverses))


def _searched(
    relaxation: Relaxation, first: Solution, counts: list[int], seed: int, deadline: Deadline
) -> Steps:
    """Go up from the lowest rank, so that each LP can be held to beat the one before."""
    factors, H13 = relaxation.factors[0], first.inverses[0]
    below = None
    if counts[:1] == [0]:
        relaxation.restrict([factors.U[:, :0]])
        yield (below := relaxation.solve())
    counts = [count for count in counts if count]
    for count, proposal in search_directions(factors, H13, counts, seed, deadline).items():
        relaxation.restrict([proposal])
        solution = relaxation.solve()
        if below is not None:
            for guide in (proposal.T, H13):
                no_worse = solution.cost <= below.cost * (1 + TIE)
                if no_worse and _rank(relaxation, solution) == factors.rank + count:
                    break
                relaxation.restrict([_widened(factors, below.inverses[0], guide, count)])
                retry = relaxation.solve()
                if retry.cost <= solution.cost * (1 + TIE):
                    solution = retry
        # Only an inexact solve can still be worse; then the lower rank serves for this one.
        if below is None or solution.cost <= below.cost * (1 + TIE):
            yield (below := solution)
    return None


def _widened(factors: Factorization, H: Array, guide: Array, count: int) -> Array:
    """The directions that H uses, completed by those where `guide` is largest."""
    used, _ = leading_directions(factors, H, inverse_rank(factors, H) - factors.rank)
    more, _ = leading_directions(factors, guide - (guide @ used) @ used.T, count - used.shape[1])
    return np.hstack([used, more])


def _descending(
    relaxation: Relaxation, solution: Solution, counts: list[int]
) -> Generator[Solution, None, dict[int, str]]:
    """A search would not see the user's constraints, so read each subspace off the last H."""
    r, skipped = sum(factors.rank for factors in relaxation.factors), {}
    for count in reversed(counts):
        relaxation.restrict(_largest(relaxation.factors, solution.inverses, count))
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
