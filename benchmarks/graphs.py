"""Networks. Columns: work, status, nonzeros of H, 1-norm, and time with peak memory."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import Row, grid_incidence, main, reference
from sparse import ours


def random_network(nodes: int) -> Any:
    """A random tree, with half as many arcs again."""
    rng, each = np.random.default_rng(0), sp.eye_array(nodes, format="csc")
    tails = np.r_[np.arange(1, nodes), extra := rng.integers(nodes, size=nodes // 2)]
    heads = np.r_[rng.integers(np.arange(1, nodes)), extra + rng.integers(1, nodes, len(extra))]
    return sp.csr_array(each[:, tails] - each[:, heads % nodes])


CASES = {
    "rooted70": (lambda: grid_incidence(70)[1:], "P13"),
    "grid14": (partial(grid_incidence, 14), "P1", "P123"),
    "grid40": (partial(grid_incidence, 40), "P13", "P123"),
    "pegase2869": (partial(reference, "real/pegase2869.mtx"), "P1"),
    "rooted100000": (lambda: random_network(100_000)[1:], "P13"),
    "random100000": (partial(random_network, 100_000), "P1"),
    "grid316": (partial(grid_incidence, 316), "P1"),
    "shell": (partial(reference, "real/shell.mtx"), "P13", "P123"),
}


def measure(name: str) -> Iterator[Row]:
    make, *property_sets = CASES[name]
    for properties in property_sets:
        found = ours(
            A := make(), properties, repeats=3 if A.shape[0] < 5000 and name != "shell" else 1
        )
        yield (
            f"{properties}, {name}",
            found.status,
            f"{found.nnz:,}",
            f"{found.norm1:.7g}",
            found.cost,
        )


if __name__ == "__main__":
    main({name: partial(measure, name) for name in CASES})
