import os

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from support import close, countdown

import blockmvn as bm


def saved(values, **how):
    np.save("a.npy", values)
    return np.load("a.npy", **how) if how else "a.npy"


def mixed(values):
    return pd.DataFrame(values).astype({0: "int64", 1: "Float64"})


KINDS = {
    "list": lambda a: a.tolist(),
    "integers": lambda a: a.astype(">i4"),
    "strided": lambda a: np.kron(a, np.ones((2, 2)))[::2, ::2],
    "npy": saved,
    "Fortran npy": lambda a: saved(np.asfortranarray(a, ">f4")),
    "memmap": lambda a: saved(np.r_[a[:2], a], mmap_mode="r")[2:],
    "dask": lambda a: da.from_array(a, chunks=(7, 4)),
    "zarr in memory": lambda a: zarr.create_array({}, data=a, chunks=(7, 4)),
    "h5py": lambda a: h5py.File("a.h5", "w").create_dataset("a", data=a, chunks=(7, 4)),
    "pandas": pd.DataFrame,
    "mixed pandas": mixed,
    "xarray": xr.DataArray,
    "lazy xarray": lambda a: xr.DataArray(a).chunk(6),
    "sparse": scipy.sparse.coo_matrix,
    "masked": np.ma.masked_array,
}


@pytest.mark.parametrize("kind", KINDS)
def test_anything_that_slices_is_a_matrix(kind):
    factor = bm.cholesky(KINDS[kind](countdown(23)), "factor.zarr", tile=5)
    close(factor.lower, np.linalg.cholesky(countdown(23)))
    assert factor.labels is None


@pytest.mark.parametrize("kind", KINDS)
def test_rows_and_columns_are_not_confused(kind):
    values = np.arange(120.0).reshape(12, 10)
    assert np.array_equal(bm.open(KINDS[kind](values))[2:11, 3:], values[2:11, 3:])


def test_a_masked_entry_is_missing():
    with pytest.raises(ValueError, match="NaN at row 0, column 0"):
        bm.cholesky(np.ma.masked_equal(np.diag([5.0, 1]), 5))


def test_a_truncated_npy_file_is_named_with_its_size():
    os.truncate(saved(np.eye(10)), 500)
    with pytest.raises(ValueError, match=r"500 bytes.*needs 928"):
        bm.open("a.npy")
