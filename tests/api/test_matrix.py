import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra import numpy as arrays

import blockmvn as bm

VALUES = np.arange(63.0).reshape(9, 7)


@given(
    arrays.basic_indices(VALUES.shape, allow_newaxis=False)
    | arrays.integer_array_indices(VALUES.shape)
)
def test_indexing_is_numpys(key):
    np.testing.assert_array_equal(bm.open(VALUES)[key], VALUES[key], strict=True)


def test_a_stored_matrix_is_indexed_across_its_chunks():
    matrix = bm.open(VALUES).save("m.zarr", tile=2)
    for key in [(slice(None, None, -2), [6, 0, 0]), np.ix_([8, 1], [2, 5]), VALUES[:, 0] > 20]:
        np.testing.assert_array_equal(matrix[key], VALUES[key], strict=True)
    assert np.array_equal(matrix.to_dask().compute(), VALUES)
    assert np.array_equal(list(matrix), VALUES)
    with pytest.raises(IndexError):
        matrix[9]


def test_a_slice_larger_than_the_machine_is_refused():
    with pytest.raises(bm.BlockMVNError, match="smaller slice"):
        np.asarray(bm.standard_normal(10**9, 10**6, seed=0))
