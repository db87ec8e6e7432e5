"""Every kind of inverse of one matrix, with the time to apply it to 1,000 right-hand sides."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from common import Row, main, reference, timed
from threadpoolctl import threadpool_limits

import pyomo_ginv as ginv

KINDS: dict[str, dict[str, Any]] = {
    '`"P1234"`': {"properties": "P1234"},
    '`"P1"`': {"properties": "P1"},
    '`"P13"`': {"properties": "P13"},
    "`max_rank=160`": {"max_rank": 160},
    '`"P123"`': {},
    '`objective="l21"`': {"objective": "l21"},
    "`max_rows=160`": {"max_rows": 160},
    '`objective="rows"`': {"objective": "rows"},
}


def measures(H: Any, rank: int, seconds: float, applying: float, dense: float) -> Row:
    sizes = f"{np.abs(H).sum():.0f}", np.count_nonzero(H), np.count_nonzero(H.any(axis=1)), rank
    return *sizes, f"{seconds:.2f} s", f"{applying * 1e3:.1f} ms", f"{applying / dense:.2f}"


def table() -> Iterator[Row]:
    A = reference("S5.csv")
    B = np.random.default_rng(0).standard_normal((len(A), 1000))
    with threadpool_limits(1):
        seconds, pinv = timed(lambda: np.linalg.pinv(A, 1e-12))
        dense, _ = timed(lambda: pinv @ B, repeats=50)
        yield (
            "`numpy.linalg.pinv`",
            *measures(pinv, np.linalg.matrix_rank(A), seconds, dense, dense),
        )
        for name, options in KINDS.items():
            seconds, inverse = timed(partial(ginv.sparse_inverse, A, **options))
            applying, _ = timed(partial(inverse.solve, B), repeats=50)
            yield name, *measures(inverse.H, inverse.rank, seconds, applying, dense)


if __name__ == "__main__":
    main({"table": table})
