"""The number of cores, and how many threads BLAS may use."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from threadpoolctl import LibController, ThreadpoolController

# From this shorter side on, a product gains from a second BLAS thread.
THREADED_SIDE = 400


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _blas_libraries() -> list[LibController]:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def single_blas_thread(*, wanted: bool = True) -> Iterator[None]:
    """NumPy and SciPy each bring a thread pool; on small matrices the two fight for the cores.

    Only a count above 1 is put back: a 1 may be another thread's limit, which would then stay.
    """
    counts = [(blas, blas.num_threads) for blas in _blas_libraries()] if wanted else []
    lowered = [(blas, count) for blas, count in counts if count and count > 1]
    try:
        for blas, _ in lowered:
            blas.set_num_threads(1)
        yield
    finally:
        for blas, count in lowered:
            blas.set_num_threads(count)


def blas_threads_for(shape: tuple[int, ...]) -> AbstractContextManager[None]:
    """Return a context with one BLAS thread, unless products of this shape gain from more."""
    return single_blas_thread(wanted=min(shape) < THREADED_SIDE)
