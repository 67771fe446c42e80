"""What a cluster holds can be passed in, and calls work inside its tasks."""

import os
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, get_client
from support import close, countdown

import blockmvn as bm

SIGMA = countdown(12)
LOWER = np.linalg.cholesky(SIGMA)


@pytest.fixture
def client(cluster):
    with Client(cluster.address) as active:
        yield active


@pytest.mark.parametrize("scheduler", [None, "threads"])
def test_persisted_arrays_and_expressions_of_them(client, scheduler):
    half = (da.from_array(SIGMA, chunks=5) / 2).persist()
    for sigma in (half + half.T, xr.DataArray(2 * half, dims=("i", "j"))):
        close(bm.cholesky(sigma, scheduler=scheduler, scratch=".").lower, LOWER)
    rows = half[half[:, 0] > 2].persist()
    close(bm.open(rows), SIGMA[SIGMA[:, 0] > 4] / 2)


def test_futures_and_delayed_calls(client):
    scattered = client.scatter(SIGMA)
    for sigma in (
        scattered,
        client.submit(np.array, SIGMA),
        dask.delayed(np.array)(SIGMA),
        da.from_delayed(scattered, SIGMA.shape, float),
        da.from_delayed(dask.delayed(np.array)(scattered), SIGMA.shape, float),
    ):
        close(bm.cholesky(sigma, scheduler="threads").lower, LOWER)


def test_an_array_that_outlives_its_cluster_is_refused(cluster):
    with Client(cluster.address):
        sigma = (da.from_array(SIGMA) + 0).persist()
    with pytest.raises(bm.BlockMVNError, match="Compute it again"):
        bm.cholesky(sigma)


@pytest.mark.parametrize("nested", [False, True])
def test_calls_in_tasks_that_fill_every_thread(client, nested):
    here, persisted = os.getcwd(), (da.from_array(SIGMA, chunks=6) + 0).persist()

    def task(scale):
        client = get_client()
        how = {"scheduler": client} if nested else {}
        return bm.cholesky(scale**2 * persisted, f"{here}/{scale}.zarr", tile=6, **how)

    for scale, future in enumerate(client.map(task, range(1, 6)), 1):
        close(future.result(90).lower[:], scale * LOWER)


def test_a_factor_goes_to_tasks_and_an_export_comes_back(client):
    factor, here = bm.cholesky(SIGMA, "f.zarr", scheduler=client), os.getcwd()
    drawn = client.submit(lambda: factor.sample(3, f"{here}/x.npy", seed=1)).result(90)
    assert np.array_equal(drawn, bm.simulate(SIGMA, 3, seed=1, scheduler="threads"))


_ADAPTIVE = """
import numpy as np, blockmvn as bm
from distributed import Client, LocalCluster

loopback = dict(host="127.0.0.1", protocol="tcp", dashboard_address=None, local_directory=".")
with LocalCluster(n_workers=0, processes=False, **loopback) as cluster, Client(cluster) as client:
    cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=1)
    for _ in range(2):
        print(bm.cholesky(4 * np.eye(9), tile=3, scratch=".").logdet)
    print(client.submit(lambda: bm.cholesky(4 * np.eye(9), tile=3).logdet).result(60))
"""


def test_an_adaptive_cluster_of_threads_starts_from_no_workers():
    done = subprocess.run([sys.executable, "-c", _ADAPTIVE], capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode()
    close([float(line) for line in done.stdout.split()], [9 * np.log(4)] * 3)
