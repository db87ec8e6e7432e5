"""Matrices from applications, on the release and today. Each pair of figures is then / now."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from common import MATRICES, Row, grid_incidence, main, reference, timed
from release import both

import pyomo_ginv as ginv

TIED = "can_144 dwt_162 dwt_193 flower_4_1 wheel_4_1 wheel_7_1 ch4-4-b2 GD99_b bcspwr05"
OTHERS = (
    "baart_100 parallax_100 shaw_100 wing_100 heat_100 lns_131 mcca oscil_dcop_24 "
    "bcsstm03 n3c6-b1 GD95_b rel4 will199 Maragal_1"
)
PAPER = "paper50_0 paper50_1 paper50_2 S1 S2 S5"


def load(name: str) -> Any:
    found = [*MATRICES.glob(f"real/{name}.*"), *MATRICES.glob(f"{name}.*")]
    return reference(str(found[0].relative_to(MATRICES)) if found else name)


def solve(name: str, properties: str) -> dict[str, Any] | None:
    """None if it is refused."""
    warnings.simplefilter("ignore")
    work = partial(ginv.sparse_inverse, load(name), properties)
    try:
        seconds, inverse = timed(work)
    except ginv.GinvError:
        return None
    if seconds < 2:
        seconds = timed(work, 3)[0]
    residual = max(inverse.residuals[f"P{digit}"] for digit in properties[1:])
    return {"seconds": seconds, "nnz": inverse.nnz, "residual": residual, "status": inverse.status}


def compare(names: str) -> Iterator[Row]:
    totals, refused, most = np.zeros(2), np.zeros(2, int), 0.0
    for name in names.split():
        load(name)
        for properties in ("P13", "P123"):
            runs = both(solve, name, properties)
            formats = {"seconds": ".2f", "nnz": ",", "residual": ".0e", "status": ""}
            cells = (
                " / ".join(format(run[key], how) if run else "refused" for run in runs)
                for key, how in formats.items()
            )
            yield name, properties, *cells
            refused += [run is None for run in runs]
            if all(runs):
                totals += [run["seconds"] for run in runs]
                most = max(most, runs[1]["nnz"] / runs[0]["nnz"])
    times = f"{totals[0]:.1f} / {totals[1]:.1f} s, {totals[0] / totals[1]:.1f}x"
    yield "together", times, f"at most {most - 1:+.1%} nonzeros", "refused {} / {}".format(*refused)


def deadlines() -> Iterator[Row]:
    """The most by which a call overran its limit, less one SVD; and how full its answer was."""
    warnings.simplefilter("ignore")
    matrices = {name: load(name) for name in ("25fv47", "shell", "dwt_193", "bcspwr05", "S5")}
    matrices["grid"] = grid_incidence(16).toarray()
    matrices["1000x500"] = ginv.random_matrix(1000, 500, seed=0)
    ways = [{"properties": p} for p in ("P1", "P13", "P123")] + [
        {"objective": o} for o in ("l21", "nnz")
    ]
    for name, A in matrices.items():
        svd, _ = timed(partial(np.linalg.svd, A, full_matrices=False))
        worst, fullest = -np.inf, 0.0
        for options in (*ways, {"max_rank": int(np.linalg.matrix_rank(A)) + 1}):
            for limit in (0.1, 1.5):
                seconds, inverse = timed(
                    partial(ginv.sparse_inverse, A, time_limit=limit, **options)
                )
                worst = max(worst, seconds - limit - svd)
                fullest = max(fullest, inverse.nnz / A.size * (inverse.status == "time_limit"))
        yield name, f"{worst:+.2f} s", f"at most {fullest:.0%} full"


if __name__ == "__main__":
    groups = {"tied": TIED, "others": OTHERS, "paper": PAPER}
    main(
        {
            **{name: partial(compare, names) for name, names in groups.items()},
            "deadlines": deadlines,
        }
    )
