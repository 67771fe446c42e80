import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import sparse
from support import close, countdown

import blockmvn as bm

SIGMA = np.where(countdown(9) > 7, countdown(9), 0) + 9 * np.eye(9)
TABLE = np.random.default_rng(0).normal(size=(40, 3))


@pytest.mark.parametrize(
    "form", [scipy.sparse.csr_array, scipy.sparse.coo_matrix, sparse.COO, sparse.GCXS.from_numpy]
)
def test_sparse_blocks_of_any_sizes(form):
    blocks = da.from_array(SIGMA, chunks=((2, 4, 3), (5, 4))).map_blocks(form, dtype=float)
    close(bm.cholesky(blocks, tile=4).lower, np.linalg.cholesky(SIGMA))


@pytest.mark.parametrize("dtype", [float, int])
def test_masked_entries_are_missing(dtype):
    values = (10 * TABLE).astype(dtype)
    masked = da.ma.masked_greater(da.from_array(values, chunks=(7, 2)), 12)
    np.testing.assert_array_equal(bm.open(masked), np.where(values > 12, np.nan, values))


def test_blocks_that_are_not_of_the_stated_type_are_not_cut_to_it():
    packed = da.from_array(np.arange(6).reshape(3, 2), chunks=2)
    close(bm.open(packed.map_blocks(lambda x: x / 4, dtype=int)), np.arange(6).reshape(3, 2) / 4)


def test_a_filter_leaves_chunks_of_unknown_size_and_is_not_changed():
    table = da.from_array(TABLE, chunks=(3, 2))
    kept = table[table[:, 0] > 0.3]
    close(bm.covariance(kept), np.cov(TABLE[TABLE[:, 0] > 0.3].T))
    assert np.isnan(kept.shape[0])
    assert bm.open(table[table[:, 0] > 9]).shape == (0, 3)
