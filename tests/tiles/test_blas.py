import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import close
from threadpoolctl import threadpool_info, threadpool_limits

from blockmvn.tiles import blas
from blockmvn.tiles.blas import single_thread

DTYPES = [("f4", 1e-4), ("f8", 1e-12), ("c8", 1e-4), ("c16", 1e-12)]


def numbers(shape, dtype, order="C"):
    """A view with a leading dimension larger than its width."""
    rng = np.random.default_rng(sum(shape))
    values = rng.standard_normal((shape[0] + 2, shape[1] + 3))
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(values.shape)
    return np.asarray(values, dtype, order)[: shape[0], : shape[1]]


@pytest.mark.parametrize(("dtype", "tolerance"), DTYPES)
@pytest.mark.parametrize("orders", ["CC", "CF", "FC", "FF"])
def test_gemm_is_the_product_in_every_layout(dtype, tolerance, orders):
    for m, k, n in [(5, 4, 3), (1, 4, 3), (5, 1, 3), (5, 4, 1), (1, 1, 1), (1, 4, 1), (1, 1, 3)]:
        a, b = numbers((m, k), dtype, orders[0]), numbers((k, n), dtype, orders[1])
        c = numbers((m, n), dtype)
        expected = c - a @ b
        blas.gemm(c, a, b, -1.0)
        close(c, expected, tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), DTYPES)
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("lower", [True, False])
def test_trsm_undoes_a_triangular_product(dtype, tolerance, order, lower):
    for m, n in [(1, 1), (1, 150), (7, 150), (7, 1)]:
        t = numbers((n, n), dtype, order)
        t[np.diag_indices(n)] += 30
        x = numbers((m, n), dtype)
        b = x @ (np.tril(t) if lower else np.triu(t))
        blas.trsm(b, t, lower=lower)
        close(b, x, tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), DTYPES)
def test_potrf_matches_numpy(dtype, tolerance):
    a = numbers((300, 600), dtype)
    sigma = a @ a.conj().T
    expected = np.linalg.cholesky(sigma)
    assert blas.potrf(sigma) == 300
    close(sigma, expected, tolerance)


def test_another_thread_runs_while_blas_does():
    a, c = np.ones((1500, 1500)), np.zeros((1500, 1500))
    with single_thread():
        worker = threading.Thread(target=blas.gemm, args=(c, a, a))
        worker.start()
        seen = set()
        while worker.is_alive():
            seen.add(float(c[0, 0] + c[-1, -1]))
    assert seen - {0.0, 3000.0}, "only a thread that held the GIL meanwhile sees a partial sum"


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_thread_limit_holds_and_is_restored_whichever_thread_asks():
    with threadpool_limits(2), ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        for comes, goes in ((one, one), (other, other), (one, other), (other, one)):
            first, second = single_thread(), single_thread()
            comes.submit(first.__enter__).result()
            assert comes.submit(blas_threads).result() == {1}
            goes.submit(second.__enter__).result()
            comes.submit(first.__exit__, None, None, None).result()
            assert goes.submit(blas_threads).result() == {1}
            goes.submit(second.__exit__, None, None, None).result()
            assert blas_threads() == {2}
