"""Timing, reference matrices and printing for the benchmarks."""

from __future__ import annotations

import gc
import os
import resource
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import scipy.sparse as sp

import pyomo_ginv as ginv

MATRICES = Path(os.environ.get("GINV_MATRICES", Path(__file__).parents[2] / "shared" / "matrices"))
Row = Sequence[Any]


def reference(name: str) -> Any:
    if not (MATRICES / name).exists():
        raise FileNotFoundError(f"{name} is not in the folder that GINV_MATRICES names")
    return ginv.read_matrix(MATRICES / name)


def grid_incidence(side: int) -> Any:
    """Nodes by arcs, of a square grid."""
    path = sp.eye(side, side - 1) - sp.eye(side, side - 1, k=-1)
    return sp.csr_array(sp.hstack([sp.kron(path, sp.eye(side)), sp.kron(sp.eye(side), path)]))


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the least time of `repeats`, and the result."""
    times = []
    for _ in range(repeats):
        gc.collect()  # or this run would pay for the last one's garbage
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def _with_peak(work: Callable[[], Any]) -> tuple[Any, float]:
    result = work()
    unit = 1 if sys.platform == "darwin" else 1024
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def in_own_process(work: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result, and the peak memory in MB of a process that did only this."""
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(_with_peak, work).result()


def agree(ours: float, theirs: float, tolerance: float = 1e-6) -> None:
    """A ratio of times means something only if both sides found the same optimum."""
    if abs(ours - theirs) > tolerance * abs(theirs):
        raise SystemExit(f"The optima differ: {ours!r} and {theirs!r}")


def ratio_row(work: str, peer: str, ours: float, theirs: float) -> Row:
    return work, peer, f"{ours:.3g} s", f"{theirs:.3g} s", f"{theirs / ours:.1f}x"


def main(cases: Mapping[str, Callable[[], Iterable[Row]]]) -> None:
    """Run the cases named on the command line, or all, and print Markdown rows."""
    for name in sys.argv[1:] or cases:
        if name not in cases:
            raise SystemExit(f"Unknown case {name!r}; choose from {', '.join(cases)}")
        try:
            for row in cases[name]():
                print("| " + " | ".join(map(str, row)) + " |", flush=True)
        except FileNotFoundError as error:
            print(f"skipped {name}: {error}")
