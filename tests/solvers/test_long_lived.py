"""A program that runs for long, or in threads, keeps its memory and its settings."""

import gc
import tracemalloc
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from helpers import model_of
from threadpoolctl import threadpool_info, threadpool_limits

import pyomo_ginv as ginv
from pyomo_ginv.runtime.threads import single_blas_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    with threadpool_limits(2, "blas"):
        yield blas_threads()


def test_limits_on_blas_may_end_in_the_order_that_they_began(two_blas_threads):
    first, second = single_blas_thread(), single_blas_thread()
    first.__enter__()
    second.__enter__()
    assert blas_threads() == {1}
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
    assert blas_threads() == two_blas_threads


def test_threads_leave_the_settings_as_they_were(two_blas_threads, tmp_path):
    def work(seed):
        ginv.write_matrix(path := tmp_path / f"{seed}.xlsx", ginv.random_matrix(8, 7, 3, seed=seed))
        A = ginv.read_matrix(path)
        pyo.SolverFactory(["ginv", "clarabel"][seed % 2]).solve(m := model_of(A))
        return pyo.value(m.cost) / ginv.sparse_inverse(A, "P13").norm1

    work(0), work(1)  # libraries add filters of their own when they are imported
    before = list(warnings.filters), blas_threads()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(24))) == pytest.approx([1] * 24)
    assert (warnings.filters, blas_threads()) == before


@pytest.mark.parametrize("properties", ["P13", "P14"])
def test_a_solver_object_lets_go_of_earlier_models(properties):
    solver, seen, sizes = pyo.SolverFactory("ginv"), [], []
    tracemalloc.start()
    try:
        for seed in range(60):
            solver.solve(m := model_of(ginv.random_matrix(8, 7, 3, seed=seed), properties))
            seen.append(weakref.ref(m.g.factors))
            if seed in (19, 59):
                gc.collect()
                sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert [at for at, factors in enumerate(seen) if factors()] == [59]
    assert sizes[1] - sizes[0] < 40 * 2000  # a model takes about 100,000 bytes
