"""One inverse for each rank, on a well-chosen subspace; docs/subspace.md derives it."""

from __future__ import annotations

import bisect
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace

import numpy as np

from pyomo_ginv.errors import InfeasibleError, InputError, TimeLimitError
from pyomo_ginv.linalg.affine import leading_directions, shared_directions
from pyomo_ginv.linalg.measures import inverse_rank
from pyomo_ginv.methods.method import Steps, Stop
from pyomo_ginv.options import reachable_rank
from pyomo_ginv.relaxation import Candidate, Searching, Solution, coarse_to_fine

# Costs this close differ only by rounding.
TIE = 1e-9
# Two exact solves of tied optima agree to about this.
ENDS_TIE = 1e-8


def subspace(
    relaxation: Searching,
    *,
    ranks: Iterable[int] | None = None,
    seed: int,
    executor: Executor | None = None,
) -> Steps:
    """Yield an inverse for each rank r + k, which is nonzero on only k directions of null(A')."""
    r = sum(factors.rank for factors in relaxation.equalized)
    asked = None if ranks is None else _check_ranks(ranks, r)
    first = relaxation.solve()
    top = _rank(relaxation, first)
    if from_the_top := asked is None or asked[-1] >= top:
        yield first
    counts = [rank - r for rank in asked or range(r, top) if rank < top]
    if relaxation.standalone:
        yield from _search_ranks(relaxation, first, counts, seed, executor)
    elif skipped := (yield from _descend_ranks(relaxation, first, counts, seed, executor)):
        return Stop(
            "infeasible",
            f"The model was infeasible at rank {', '.join(map(str, skipped))} on the subspaces "
            "tried; the other ranks are kept.",
            skipped,
        )
    which = f"every rank from {top} down to {r}" if asked is None else "the chosen ranks"
    return Stop("converged", f"Traced {which}.", from_the_top=from_the_top)


def _check_ranks(ranks: Iterable[int], r: int) -> list[int]:
    if isinstance(ranks, str) or not isinstance(ranks, Iterable) or not (given := list(ranks)):
        raise InputError(f"ranks must be a list of at least one rank, not {ranks!r}.")
    return sorted({reachable_rank("ranks", rank, r) for rank in given})


def _rank(relaxation: Searching, solution: Solution) -> int:
    return sum(map(inverse_rank, relaxation.equalized, solution.inverses))


def _search_ranks(
    relaxation: Searching, first: Solution, counts: list[int], seed: int, executor: Executor | None
) -> Iterator[Solution]:
    """Both ends first, then from coarse to fine."""
    known: dict[int, Solution] = {}
    between = [count for count in counts if count]
    if 0 in counts:
        yield from _add_point(relaxation, known, 0, _least_rank(relaxation), first)
    if known and _is_unbeatable(known[0], first):  # the ends tie: there is nothing to search for
        for count in coarse_to_fine(between):
            yield from _add_point(relaxation, known, count, known[0], first)
    else:
        with closing(relaxation.propose(first, between, seed, executor)) as candidates:
            for each in candidates:
                yield from _add_point(
                    relaxation, known, each.count, relaxation.solved(each, first), first
                )


def _least_rank(relaxation: Searching) -> Solution:
    relaxation.restrict([relaxation.equalized[0].U[:, :0]])
    return relaxation.solve()


def _add_point(
    relaxation: Searching,
    known: dict[int, Solution],
    count: int,
    solution: Solution,
    first: Solution,
) -> Iterator[Solution]:
    """Add a point. The ranks that it beats go first, so the 1-norm falls with rank at any stop."""
    below = known.get(max((k for k in known if k < count), default=-1), solution)
    solution = solution if _is_tied(solution, below) else below
    if _rank(relaxation, solution) < relaxation.equalized[0].rank + count:
        solution = _raise_rank(relaxation, solution, first, count)
    for higher in sorted(known, reverse=True):
        beaten = higher > count and not _is_tied(known[higher], solution)
        if beaten and not _is_tied(
            known[higher], raised := _raise_rank(relaxation, solution, first, higher)
        ):
            known[higher] = raised
            yield raised
    known[count] = solution
    yield solution


def _is_tied(solution: Solution, best: Solution) -> bool:
    return solution.cost <= best.cost * (1 + TIE)


def _is_unbeatable(solution: Solution, first: Solution) -> bool:
    """Whether it ties with the unrestricted optimum, as far as either is known."""
    gap = max(solution.gap, first.gap)
    return solution.cost <= first.cost * (1 + (gap if gap > Solution.gap else ENDS_TIE))


def _raise_rank(relaxation: Searching, low: Solution, first: Solution, count: int) -> Solution:
    """An inverse of exactly rank r + `count` that is no worse than `low`.

    P1 and P3 bind each column of H by itself. So taking a column from the unrestricted optimum
    keeps them, cannot raise the 1-norm, and changes the rank by at most one: bisection finds a
    number of columns that gives the rank.
    """
    factors, H, H13 = relaxation.equalized[0], low.inverses[0], first.inverses[0]
    savings = np.round((relaxation.column_costs(H) - relaxation.column_costs(H13)) / low.cost, 10)
    place, rank = np.argsort(np.argsort(-savings, kind="stable")), factors.rank + count
    taken = bisect.bisect_left(
        range(len(place)),
        x=True,
        key=lambda k: inverse_rank(factors, np.where(place < k, H13, H)) >= rank,
    )
    mixed = relaxation.replaced(low, np.where(place < taken, H13, H))
    mixed = replace(mixed, gap=max(low.gap, first.gap))
    if _is_unbeatable(mixed, first):
        return mixed
    directions = leading_directions(factors, factors.scale_inverse(mixed.inverses[0]), count)[0]
    solution = relaxation.solved(Candidate(count, [directions]), first)
    if _is_tied(solution, mixed) and _rank(relaxation, solution) == rank:
        return solution
    return replace(
        mixed,
        notes=("It is the inverse of a lower rank, with columns of the P13 optimum swapped in.",),
    )


def _descend_ranks(
    relaxation: Searching,
    solution: Solution,
    counts: list[int],
    seed: int,
    executor: Executor | None,
) -> Generator[Solution, None, dict[int, str]]:
    """At each rank, the better of the searched directions and those that the last H uses most."""
    r, skipped = sum(factors.rank for factors in relaxation.equalized), {}
    searched = relaxation.propose(solution, [count for count in counts if count], seed, executor)
    proposed = {candidate.count: [candidate.directions] for candidate in searched}
    for count in reversed(counts):
        own = shared_directions(relaxation.equalized, solution.inverses, count)
        found: list[Solution] = []
        for directions in (*proposed.get(count, []), own):
            relaxation.restrict(directions)
            try:
                found.append(relaxation.solve())
            except InfeasibleError as error:
                skipped[r + count] = str(error)
            except TimeLimitError:
                yield from found
                raise
        if found:
            skipped.pop(r + count, None)
            yield (solution := min(found, key=lambda each: each.cost))
    return skipped
