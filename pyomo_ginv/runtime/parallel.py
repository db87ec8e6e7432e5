"""Run independent jobs on any `concurrent.futures.Executor`."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from typing import TypeVar

from pyomo_ginv.errors import GinvError, SolverError
from pyomo_ginv.runtime.deadline import GRACE, NEVER, Deadline
from pyomo_ginv.runtime.threads import single_blas_thread

Result = TypeVar("Result")


def run_in_order(
    executor: Executor, jobs: Iterable[Callable[[], Result]], deadline: Deadline = NEVER
) -> Generator[Result, None, None]:
    """Yield results in the order of the jobs, so that they do not depend on timing."""
    if isinstance(executor, OneAtATime):
        yield from map(_run_single_threaded, jobs)
        return
    with _submitted(executor, jobs) as futures:
        for future in futures:
            if wait([future], _patience(deadline)).not_done:
                yield from (
                    _result(other) for other in futures[futures.index(future) :] if other.done()
                )
                deadline.enforce()
            yield _result(future)


def run_unordered(
    executor: Executor | None, jobs: Iterable[Callable[[], Result]], deadline: Deadline = NEVER
) -> Iterator[Result]:
    """Yield the jobs' results as they finish. Without an executor they run here, in order."""
    if executor is None or isinstance(executor, OneAtATime):
        yield from map(_run_single_threaded, jobs)
        return
    with _submitted(executor, jobs) as futures:
        while futures:  # a result may be large, so a finished future is let go
            done, futures[:] = wait(futures, _patience(deadline), FIRST_COMPLETED)
            if not done:
                deadline.enforce()
            yield from map(_result, done)


def _patience(deadline: Deadline) -> float | None:
    """Jobs stop by themselves at the deadline, unless the executor is busy with other work."""
    return None if deadline == NEVER else max(0.0, deadline.remaining + GRACE)


def _run_single_threaded(job: Callable[[], Result]) -> Result:
    with single_blas_thread():  # the workers already fill the cores
        return job()


@contextmanager
def _submitted(
    executor: Executor, jobs: Iterable[Callable[[], Result]]
) -> Iterator[list[Future[Result]]]:
    futures = []
    try:
        # The limit is process-wide, so for workers that are threads it must outlast them all.
        with single_blas_thread():
            futures += [executor.submit(_run_single_threaded, job) for job in jobs]
            yield futures
    except BrokenExecutor as error:
        raise SolverError(f"The executor broke down: {error} Start a new one.") from error
    finally:
        for future in futures:
            if not future.done():
                future.cancel()


def _result(future: Future[Result]) -> Result:
    try:
        return future.result()
    except GinvError:
        raise
    except Exception as error:  # lost workers and pickling failures have no common class
        raise SolverError(
            f"A job on the executor failed: {error!r}. Workers need pyomo_ginv installed, and a "
            "model must pickle (no lambdas as rules); or leave out executor=."
        ) from error


class OneAtATime(Executor):
    """Stands for one worker: the functions here then run each job in the calling thread."""
