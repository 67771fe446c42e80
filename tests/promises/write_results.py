"""Writes one result of each kind into an archive. Run it once for each new format."""

import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import blockmvn as bm
from blockmvn.storage.result import FORMAT

D = 26
NAMES = [f"é{at}" for at in range(D)]
POINTS = np.cos(np.arange(D))
SIGMA = np.exp(-np.abs(POINTS[:, None] - POINTS))
SINGULAR = np.outer(POINTS, POINTS) + 1
COMPLEX = SIGMA * np.exp(1j * np.subtract.outer(range(D), range(D)))
BANDED = 3 * np.eye(D) + np.eye(D, k=1) + np.eye(D, k=-1)


def write(folder):
    sigma, run = pd.DataFrame(SIGMA, NAMES, NAMES), {"tile": 12}
    bm.open(sigma).save(folder / "matrix", **run)
    factor = bm.cholesky(sigma, folder / "dense", **run)
    bm.cholesky(BANDED, folder / "banded", **run)
    bm.cholesky(sigma, folder / "float32", dtype="float32", jitter=0.5, **run)
    bm.cholesky(COMPLEX, folder / "complex", **run)
    bm.cholesky(sigma, folder / "low-rank", tolerance=1e-10, points=POINTS, **run)
    with warnings.catch_warnings(action="ignore"):
        bm.cholesky(SINGULAR, folder / "singular", **run)
    x = factor.sample(4, folder / "samples", seed=7, mean=POINTS)
    factor.mahalanobis(x, folder / "vector", mean=POINTS)
    bm.block_ldl(sigma, 5, folder / "block_ldl", **run)
    bm.repair([[1, 2], [2, 1]], folder / "repair", method="shrink")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        write(Path(temporary))
        shutil.make_archive(str(Path(__file__).parent / f"format-{FORMAT}"), "zip", temporary)
