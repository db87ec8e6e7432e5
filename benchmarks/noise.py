"""`max_noise=1.1`, at the default gap. Columns: work, peer, our time, its time, ratio."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import peers
import scipy.sparse as sp
from common import Row, agree, main, ratio_row, reference, timed

import pyomo_ginv as ginv

LIMIT = 1.1
# Three runs of 20 ms can all fall within one slow spell of the machine.
REPEATS = 10


def beside_conic_solvers(properties: str) -> Iterator[Row]:
    """Each solver directly, at its own tolerances; and through Pyomo, finished and checked."""
    A = reference("paper50_0.csv")
    solve = partial(ginv.sparse_inverse, A, properties, max_noise=LIMIT)
    ours, inverse = timed(solve, REPEATS)
    for solver in ("CLARABEL", "SCS"):
        theirs, value = min(
            peers.conic_limited(A, properties, LIMIT, solver) for _ in range(REPEATS)
        )
        agree(inverse.norm1, value, 2e-4)
        yield ratio_row(f"{properties}, 50x50", solver, ours, theirs)
        theirs, found = timed(partial(solve, solver=solver.lower()))
        agree(inverse.norm1, found.norm1, 2e-4)
        yield ratio_row(f"{properties}, 50x50", f"{solver} through Pyomo", ours, theirs)


def beside_no_limit(name: str, limits: tuple[float, ...], repeats: int) -> Iterator[Row]:
    A = reference(name)
    A = sp.csr_array(A) if name.endswith(".mtx") else A
    theirs, usual = timed(lambda: ginv.sparse_inverse(A), repeats)
    peer = f"no limit: noise {usual.noise:.3f}, {usual.nnz / usual.H.size:.1%} full"
    for limit in limits:
        ours, inverse = timed(partial(ginv.sparse_inverse, A, max_noise=limit), repeats)
        work = f"P123, {name}, {limit}: {inverse.status}, {inverse.nnz / inverse.H.size:.1%} full"
        yield ratio_row(work, peer, ours, theirs)


if __name__ == "__main__":
    main(
        {
            "p123": partial(beside_conic_solvers, "P123"),
            "p13": partial(beside_conic_solvers, "P13"),
            "dense": partial(beside_no_limit, "S5.csv", (LIMIT, 2), repeats=3),
            "sparse": partial(beside_no_limit, "real/scrs8.mtx", (LIMIT, 1.4, 2), repeats=1),
        }
    )
