import os

import numpy as np
import pytest
from support import close

import blockmvn as bm


@pytest.mark.parametrize("suffix", ["csv", "npy", "parquet", "h5", "nc", "zarr"])
def test_a_result_that_is_already_there_comes_back_as_it_did_at_first(suffix):
    factor, x = bm.cholesky([[1.0]]), np.array([[2.0], [1], [3], [3], [1]])  # 2, then 2 × 2 values
    for name, call, expected in [
        ("vector", lambda out: factor.mahalanobis(x, out), x[:, 0]),
        ("column", lambda out: factor.whiten(x, out), x),
        ("empty", lambda out: factor.sample(0, out, seed=1), x[:0]),
    ]:
        for _ in range(2):
            close(call(f"{name}.{suffix}"), expected)


def test_any_path_like_object_names_a_file():
    bm.cholesky(4 * np.eye(2), "factor.zarr")
    (entry,) = os.scandir()
    close(bm.simulate(entry, 3, seed=1), 2 * bm.standard_normal(3, 2, seed=1)[:])
