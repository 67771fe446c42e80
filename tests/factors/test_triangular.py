import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from support import close, countdown, random_covariance

import blockmvn as bm


@pytest.mark.parametrize("out", [None, "factor.zarr"])
@pytest.mark.parametrize(
    ("d", "tile"),
    [(12, 6), (13, 7), (12, 8), (12, 4), (101, 7), (1, 1), (5, 1), (5, 99), (700, 300)],
)
def test_blocked_samples_equal_dense_scipy(d, tile, out):
    sigma = countdown(d)
    z = np.random.default_rng(0).standard_normal((500, d))
    upper = scipy.linalg.cholesky(sigma)
    factor = bm.cholesky(bm.toeplitz(sigma[0]), out, tile=tile)
    close(factor.upper, upper)
    close(factor.lower, upper.T)
    close(factor.correlate(z, mean=np.arange(d)), np.arange(d) + z @ upper)
    assert factor.logdet == pytest.approx(np.linalg.slogdet(sigma)[1], abs=1e-9)


def test_log_determinant_at_12000_has_its_closed_form():
    d = 12_000
    factor = bm.cholesky(bm.toeplitz(np.arange(d, 0, -1)), memory="256MiB")
    assert factor.logdet == pytest.approx(8325.772617616, abs=1e-7)
    assert factor.logdet == pytest.approx(np.log(d + 1) + (d - 2) * np.log(2), abs=1e-7)


@given(st.integers(1, 50), st.integers(1, 20), st.integers(1, 9), st.integers(0, 50))
def test_any_size_tile_band_and_scale_gives_the_dense_factor(d, tile, workers, band):
    rng = np.random.default_rng(d)
    lower = np.triu(np.tril(rng.uniform(-0.3, 0.3, (d, d)), -1), -band) + np.eye(d)
    scales = 10.0 ** rng.integers(-6, 6, (d, 1))
    sigma = (scales * lower) @ (scales * lower).T
    close(bm.cholesky(sigma, tile=tile, workers=workers).lower[:] / scales, lower, 1e-9)


@pytest.mark.parametrize("tile", [3, 7, 50])
def test_an_indefinite_matrix_is_refused_by_variable(tile):
    sigma = random_covariance(20)
    sigma[13, 13] = 1e-4
    with pytest.raises(np.linalg.LinAlgError, match="variable 13 has variance -") as caught:
        bm.cholesky(sigma, "factor.zarr", tile=tile)
    assert isinstance(caught.value, bm.NotPositiveDefiniteError)
    assert caught.value.index == 13
