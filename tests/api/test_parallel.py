import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl
from helpers import model_of, singular_blocks, sparse_matrix, with_dependent_rows

import pyomo_ginv as ginv
from pyomo_ginv.cli.main import main
from pyomo_ginv.runtime.parallel import run_in_order


def random_cuts(problem, **options):
    return ginv.tradeoff(problem, "cutting-plane-random", orders=6, max_cuts=4, seed=2, **options)


def assert_same(run, other):
    assert run.converged and other.converged
    for ours, theirs in zip(run.iterates, other.iterates, strict=True):
        assert np.allclose(ours.H, theirs.H, atol=1e-9)


@pytest.mark.parametrize("make", [np.array, model_of])
@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_standard_executors_match_a_serial_run(A, kind, make):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(2, spawn) as pool:
        assert_same(random_cuts(make(A), executor=pool), random_cuts(make(A)))


def test_jobs_use_one_blas_thread_and_give_it_back():
    def threads():
        pools = threadpoolctl.threadpool_info()
        return [pool["num_threads"] for pool in pools if "scipy_openblas" in pool["filepath"]]

    if not (before := threads()):
        pytest.skip("NumPy and SciPy use another BLAS here")
    with ThreadPoolExecutor(2) as pool:
        assert all(set(seen) == {1} for seen in run_in_order(pool, [threads] * 4))
    assert threads() == before


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as local:
        yield local


def test_dask_matches_a_serial_run_though_a_worker_is_stopped(cluster):
    A = ginv.random_matrix(20, 20, seed=0)
    with cluster.get_client() as client:
        busy = []

        def stop_a_busy_worker(iterate):
            if iterate.iteration == 0:
                busy.extend(address for address, tasks in client.processing().items() if tasks)
                nanny = next(w for w in cluster.workers.values() if w.worker_address == busy[0])
                nanny.process.process.terminate()

        run = random_cuts(A, executor=client.get_executor(), callback=stop_a_busy_worker)
        assert busy[0] not in client.nthreads()
    assert_same(run, random_cuts(A))


def test_the_study_on_a_dask_scheduler_matches_a_serial_run(cluster, tmp_path):
    for name, where in (("serial", []), ("dask", ["--scheduler", cluster.scheduler_address])):
        assert main(["reproduce", "--quick", "--instances=1", f"-o={tmp_path / name}", *where]) == 0
    for table in ("table1.csv", "table2.csv", "table3.csv", "table4.csv"):
        assert (tmp_path / "serial" / table).read_text() == (tmp_path / "dask" / table).read_text()


def test_columns_on_dask_match_though_a_worker_is_stopped(cluster, tmp_path):
    A = sparse_matrix(120, 400, 0)
    expected = ginv.sparse_inverse(A).H
    with cluster.get_client() as client:
        executor, stopped = client.get_executor(pure=False), []
        submit = executor.submit

        def stop_a_worker(_):
            if not stopped:
                stopped.append(nanny := next(iter(cluster.workers.values())))
                nanny.process.process.terminate()

        def submit_and_watch(*job):
            (future := submit(*job)).add_done_callback(stop_a_worker)
            return future

        executor.submit = submit_and_watch
        assert np.array_equal(ginv.sparse_inverse(A, executor=executor).H, expected) and stopped
    np.save(tmp_path / "A.npy", A)
    for where in (["--scheduler", cluster.scheduler_address], ["--jobs", "2"], ["--jobs", "1"]):
        assert main(["solve", str(tmp_path / "A.npy"), "-o", str(tmp_path / "H.npy"), *where]) == 0
        assert np.array_equal(np.load(tmp_path / "H.npy"), expected)


def test_a_singular_sparse_matrix_on_dask(cluster):
    large = with_dependent_rows(sparse_matrix(130, 900, 0), [1, 2])
    A = sp.block_diag([large, *singular_blocks(100)], "csr")
    with cluster.get_client() as client:
        H = ginv.sparse_inverse(A, executor=client.get_executor()).to_sparse()
    assert not (ginv.sparse_inverse(A).to_sparse() - H).nnz
