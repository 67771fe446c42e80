import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import added_mebibytes, close, countdown, needs_proc, random_covariance, snapshot

import blockmvn as bm
from blockmvn.tiles import blas


@given(
    st.integers(1, 30),
    st.integers(1, 12),
    st.integers(1, 5),
    st.sampled_from([10, 1e8]),
    st.booleans(),
)
def test_every_operation_agrees_with_dense_scipy(d, tile, workers, condition, stored):
    rng = np.random.default_rng(d)
    unit, scales = random_covariance(d, d, condition), 10.0 ** rng.integers(-6, 1, d)
    lower, tolerance = np.linalg.cholesky(unit), 1e-13 * condition
    factor = bm.cholesky(unit * np.outer(scales, scales), tile=tile, workers=workers)
    out = {"out": "out.zarr", "overwrite": True} if stored else {}
    z, mean, column = rng.standard_normal((7, d)), scales * rng.standard_normal(d), scales[:, None]
    x = mean + z @ lower.T * scales
    close(factor.whiten(factor.correlate(z, mean=mean), mean=mean, **out), z, tolerance)
    close(factor.mahalanobis(x, mean=mean, **out), np.linalg.norm(z, axis=1), tolerance)
    normal = scipy.stats.multivariate_normal(cov=scipy.stats.Covariance.from_cholesky(lower))
    close(
        factor.logpdf(x, mean=mean, **out),
        normal.logpdf(z @ lower.T) - np.log(scales).sum(),
        tolerance,
    )
    close(factor.solve(z.T * column, **out)[:] * column, np.linalg.solve(unit, z.T), tolerance)
    close(factor.solve(z[0] * scales, **out)[:] * scales, np.linalg.solve(unit, z[0]), tolerance)
    close(factor.solve_triangular(z.T * column, **out), np.linalg.solve(lower, z.T), tolerance)
    close(
        factor.solve_triangular(z.T, transpose=True, **out)[:] * column,
        np.linalg.solve(lower.T, z.T),
        tolerance,
    )
    close(factor.inverse(**out)[:] * column * scales, np.linalg.inv(unit), tolerance)


def test_many_rows_and_wide_tiles():
    sigma, x = random_covariance(700), np.random.default_rng(0).standard_normal((900, 700))
    factor = bm.cholesky(sigma, "factor.zarr", tile=280, workers=5)
    close(factor.solve(x.T, "x.zarr"), np.linalg.solve(sigma, x.T))
    close(factor.solve(x[0], tile=100), np.linalg.solve(sigma, x[0]))


def test_textbook_factors():
    close(bm.cholesky([[9, 1], [1, 1]]).upper, [[3, 1 / 3], [0, np.sqrt(8) / 3]], 1e-15)
    assert bm.cholesky(np.diag([9, 1])).upper[:].tolist() == [[3, 0], [0, 1]]


def test_a_single_row_gives_a_scalar():
    factor = bm.cholesky(np.diag([1, 1e-12]))
    assert factor.mahalanobis([3, 4e-6]) == pytest.approx(5)
    assert isinstance(factor.logpdf([3, 4e-6]), float)
    assert factor.logpdf([[3, 4e-6]]).shape == (1,)


def test_labels_are_matched_and_travel():
    names = list("abc")
    factor = bm.cholesky(pd.DataFrame(countdown(3), names, names))
    b = pd.DataFrame([[3.0], [1], [2]], list("cab"), ["rhs"])
    assert factor.solve(b, "x.zarr").labels == names
    close(
        xr.open_zarr("x.zarr")["data"].sel(column="rhs"), np.linalg.solve(countdown(3), [1, 2, 3])
    )
    assert factor.whiten(b.T, "z.zarr").labels == names


def test_bad_data_is_named():
    factor = bm.cholesky(countdown(3))
    with pytest.raises(ValueError, match="NaN at row 2, column 0"):
        factor.solve([[1, 1], [1, 1], [np.nan, 1]])
    with pytest.raises(ValueError, match=r"needs 3 columns.*Transpose"):
        factor.whiten(np.ones((3, 5)))


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize(("d", "tile"), [(12, 4), (13, 4), (3, None), (23, 4)])
def test_an_extended_factor_is_the_larger_ones_and_keeps_the_samples(d, tile, stored):
    sigma = random_covariance(23)
    old = bm.cholesky(sigma[:d, :d], "old.zarr" if stored else None, tile=tile)
    before = snapshot("old.zarr")
    new = old.extend(sigma, "new.zarr" if stored else None)
    close(new.lower, np.linalg.cholesky(sigma))
    close(new.sample(5, seed=1)[:, :d], old.sample(5, seed=1))
    assert new.logdet == pytest.approx(np.linalg.slogdet(sigma)[1])
    assert snapshot("old.zarr") == before


def test_extend_multiplies_only_for_the_new_rows(monkeypatch):
    old, products = bm.cholesky(countdown(48)[:40, :40], tile=4), []
    monkeypatch.setattr(
        blas, "syrk", lambda c, a, alpha: products.append(c.__iadd__(alpha * a @ a.T))
    )
    old.extend(countdown(48))
    assert len(products) == 10 + 11


def test_extend_refuses_another_leading_block():
    sigma = countdown(30)
    old = bm.cholesky(sigma[:20, :20], tile=4)
    sigma[7, 7] *= 1 + 1e-8
    with pytest.raises(ValueError, match=r"leading block.*variable 7"):
        old.extend(sigma)


def test_scipy_computes_with_our_factor():
    sigma, mean = random_covariance(6), np.arange(6.0)
    covariance = bm.cholesky(sigma, tile=4).to_scipy()
    ours, theirs = (scipy.stats.multivariate_normal(mean, cov) for cov in (covariance, sigma))
    x = ours.rvs((40, 50), random_state=1)
    close(ours.logpdf(x), theirs.logpdf(x))
    close(ours.entropy(), theirs.entropy())
    close(covariance.covariance, sigma)
    assert bm.verify(x.reshape(-1, 6), sigma, mean=mean).ok


@needs_proc
def test_operations_keep_to_their_memory():
    setup = """
    sigma = bm.toeplitz(np.arange(3000, 0, -1)).save("sigma.zarr", tile=400)
    factor = bm.cholesky(sigma, "factor.zarr", memory="32MiB")
    x = factor.sample(2000, "x.zarr")
    """
    code = """
    factor.logpdf(x), factor.inverse("inverse.zarr"), bm.verify(factor, sigma)
    bm.schur(sigma, 1111, "schur.zarr", memory="32MiB")
    bm.covariance(x, "covariance.zarr", memory="32MiB")
    bm.condition(sigma, range(0, 3000, 3), np.ones(1000), memory="32MiB").sample(9, "c.zarr")
    """
    assert added_mebibytes(code, setup) < 32
