"""The worst cases of `sparse_inverse` beside one plain LP in HiGHS, over a seeded sweep.

`python benchmarks/cliffs.py 3` uses the seed 3.
"""

from __future__ import annotations

import itertools
import statistics
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import plain_lp
from common import Row
from matrix_families import FAMILIES

import pyomo_ginv as ginv

PROPERTIES = ("P1", "P13", "P14", "P123", "P124", "P134")
VARIANTS = ("plain", "costs", "tight bounds", "loose bounds", "row units", "column units")
ROUNDS, FEWEST_ROWS, MOST_ROWS = 2, 20, 400
# The LP gets so many seconds, and we get a time limit of twice that and a little more.
CAP = 3.0
ALLOWED_RATIO, ALLOWED_SECONDS = 2, 0.2
# The mean leaves out the cases that the LP solves in less.
SHORT_SECONDS = 0.1
# The LP leaves out entries that are below its tolerance, which our tighter check may need. So the
# entries above this size are counted too.
SIZEABLE = 1e-6
SHOWN = 8


class Case(NamedTuple):
    name: str
    A: np.ndarray
    properties: str
    options: dict[str, Any]


class Run(NamedTuple):
    """`value` is None where there is no optimum by the time cap."""

    seconds: float
    value: float | None = None
    nonzeros: int = 0
    sizeable: int = 0
    outcome: str = ""

    @classmethod
    def of(cls, seconds: float, case: Case, H: np.ndarray) -> Run:
        value = float((case.options.get("costs", 1.0) * np.abs(H)).sum())
        return cls(seconds, value, np.count_nonzero(H), np.count_nonzero(np.abs(H) > SIZEABLE))


def cases(seed: int) -> Iterator[Case]:
    sweep = itertools.product(range(ROUNDS), FAMILIES, PROPERTIES, VARIANTS)
    for number, (_, family, properties, variant) in enumerate(sweep):
        rng = np.random.default_rng([seed, number])
        A = family(rng, round(FEWEST_ROWS * (MOST_ROWS / FEWEST_ROWS) ** rng.random()))
        options = _vary(rng, A, variant)
        name = f"{number}: {family.__name__} {A.shape[0]} x {A.shape[1]}, {properties}, {variant}"
        yield Case(name, A, properties, options)


def _vary(rng: np.random.Generator, A: np.ndarray, variant: str) -> dict[str, Any]:
    """Return the variant's options, or change the units of a row or a column of A in place."""
    if variant == "costs":
        return {"costs": rng.lognormal(0, 1, (A.shape[1], rng.choice([1, A.shape[0]])))}
    if variant.endswith("bounds"):  # the pseudoinverse keeps them, so there is a solution
        largest = np.abs(np.linalg.pinv(A, rcond=1e-10)).max()
        bound = largest * (1.05 if variant == "tight bounds" else 100)
        return {"bounds": (-bound, bound)}
    if variant.endswith("units"):
        lines = A if variant == "row units" else A.T
        lines[rng.integers(len(lines))] *= 10 ** (rng.choice([-1, 1]) * rng.uniform(2, 6))
    return {}


def by_plain_lp(case: Case) -> Run:
    costs, bounds = case.options.get("costs", 1.0), case.options.get("bounds", (-np.inf, np.inf))
    start = time.perf_counter()
    H = plain_lp.solve(case.A, case.properties, costs, bounds, CAP)
    return Run(CAP) if H is None else Run.of(time.perf_counter() - start, case, H)


def by_engine(case: Case) -> Run:
    limit, start = ALLOWED_RATIO * CAP + ALLOWED_SECONDS, time.perf_counter()
    try:
        found = ginv.sparse_inverse(case.A, case.properties, time_limit=limit, **case.options)
    except ginv.SolverError as error:
        return Run(time.perf_counter() - start, outcome=type(error).__name__)
    run = Run.of(time.perf_counter() - start, case, found.H)
    value = run.value if found.status == "optimal" else None
    return run._replace(value=value, outcome=f"{found.status} by {found.solver}")


def report(runs: dict[str, tuple[Run, Run]]) -> Iterator[Row]:
    """Each pair has our run and the LP's. An LP that reached its cap counts with that time."""
    solved = {name: pair for name, pair in runs.items() if pair[1].value is not None}
    both = {name: pair for name, pair in solved.items() if pair[0].value is not None}
    yield "cases", len(runs), "solved by the LP", len(solved)
    yield "proved optimal", sum(ours.value is not None for ours, _ in runs.values())
    ratios = [lp.seconds / ours.seconds for ours, lp in runs.values() if lp.seconds > SHORT_SECONDS]
    yield "geometric mean of the LP's time over ours", f"{statistics.geometric_mean(ratios):.1f}"
    latest = max(ours.seconds for ours, _ in runs.values()) - ALLOWED_RATIO * CAP - ALLOWED_SECONDS
    yield "longest overrun of the time limit", f"{max(latest, 0):.2f} s"

    def allowed_time(ours: Run, lp: Run) -> float:
        return ours.seconds / (ALLOWED_RATIO * lp.seconds + ALLOWED_SECONDS)

    for title, among, limit, measure in (
        ("our time over twice the LP's plus 0.2 s", solved, 1, allowed_time),
        ("our nonzeros over the LP's", both, 1.1, lambda a, b: a.nonzeros / max(b.nonzeros, 1)),
        ("the same above 1e-6", both, 1.1, lambda a, b: a.sizeable / max(b.sizeable, 1)),
        ("our 1-norm over the LP's", both, 1.001, lambda a, b: a.value / (b.value or 1)),
    ):
        scores = {name: measure(*pair) for name, pair in among.items()}
        yield f"**{title}**", f"{sum(each > limit for each in scores.values())} above {limit}"
        for name in sorted(scores, key=scores.get, reverse=True)[:SHOWN]:
            ours, lp = runs[name]
            times = f"{ours.seconds:.2f} s beside {lp.seconds:.2f} s"
            yield name, f"{scores[name]:.3f}", times, ours.outcome
    for name, (ours, lp) in runs.items():
        if ours.value is None:
            yield name, f"the LP has {'none' if lp.value is None else 'an optimum'}", ours.outcome


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    ginv.sparse_inverse([[1, 2], [2, 4]], bounds=(-1, 1))  # loads the solvers
    sweep = cases(int(sys.argv[1]) if sys.argv[1:] else 0)
    for row in report({case.name: (by_engine(case), by_plain_lp(case)) for case in sweep}):
        print("| " + " | ".join(map(str, row)) + " |")
