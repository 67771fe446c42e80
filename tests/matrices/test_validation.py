import os

import numpy as np
import pytest
from support import close, random_covariance

import blockmvn as bm


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
@pytest.mark.parametrize("at", [(17, 2), (2, 17), (9, 9), (9, 8), (8, 9)])
def test_an_entry_that_is_not_finite_is_named(at, value, word):
    sigma = random_covariance(20)
    sigma[at] = value
    with pytest.raises(ValueError, match=f"{word} at row {at[0]}, column {at[1]}"):
        bm.cholesky(sigma, "factor.zarr", tile=6)
    assert os.listdir() == []


def test_asymmetry_is_judged_against_each_pairs_variances():
    scales = np.geomspace(1e6, 1e-6, 20)
    sigma = random_covariance(20) * np.outer(scales, scales)
    sigma[1, 0] *= 1 + 1e-6
    sigma[19, 12] *= 1.5
    with pytest.raises(bm.BlockMVNError, match=r"not symmetric: entry \[19, 12\]"):
        bm.cholesky(sigma, tile=6)


def test_rounding_asymmetry_is_averaged_and_the_input_unchanged():
    sigma = random_covariance(20).astype("f4")
    sigma[np.triu_indices(20, 1)] *= np.float32(1 + 2e-7)
    before, exact = sigma.copy(), sigma.astype("f8")
    close(bm.cholesky(sigma, tile=6).lower, np.linalg.cholesky((exact + exact.T) / 2), 1e-13)
    assert np.array_equal(sigma, before)
    with pytest.raises(ValueError, match="not symmetric"):
        bm.cholesky(exact)


@pytest.mark.parametrize(("half", "cut"), [("lower", np.tril), ("upper", np.triu)])
def test_one_triangle_needs_to_be_declared(half, cut):
    sigma = random_covariance(20)
    with pytest.raises(ValueError, match=f'triangle="{half}"'):
        bm.cholesky(cut(sigma), tile=6)
    matrix = bm.open(np.where(cut(sigma) == 0, np.nan, sigma), triangle=half)
    close(bm.cholesky(matrix, tile=6).lower, np.linalg.cholesky(sigma))
    assert np.array_equal(matrix[3:15, 1:9], sigma[3:15, 1:9])
