import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, close, countdown, needs_data, random_covariance

import blockmvn as bm


@given(st.integers(1, 16), st.integers(1, 16), st.integers(1, 9), st.booleans())
def test_any_split_agrees_with_dense_algebra(p, q, tile, stored):
    sigma = random_covariance(p + q, condition=1e6)
    sigma[p:, p:] -= np.eye(q)  # only the leading block has to be definite
    multiplier = np.linalg.solve(sigma[:p, :p], sigma[:p, p:]).T
    schur = sigma[p:, p:] - multiplier @ sigma[:p, p:]
    source = bm.open(sigma).save("sigma.zarr", tile=5, overwrite=True) if stored else sigma
    close(bm.schur(source, p, tile=tile), schur, 1e-9)
    parts = bm.block_ldl(source, p, "ldl.zarr" if stored else None, tile=tile, overwrite=True)
    close(parts.multiplier, multiplier, 1e-9)
    close(parts.schur, schur, 1e-9)
    assert np.array_equal(parts.leading, sigma[:p, :p])
    assert np.array_equal(parts.schur[:], parts.schur[:].T)


@given(st.permutations(range(21)), st.integers(1, 20), st.integers(2, 9), st.booleans())
def test_conditioning_on_any_subset_in_any_order(order, count, tile, stored):
    sigma, mean = random_covariance(21), np.arange(21.0)
    seen, rest, values = order[:count], sorted(order[count:]), np.cos(order[:count])
    weights = np.linalg.solve(sigma[np.ix_(seen, seen)], sigma[np.ix_(seen, rest)]).T
    covariance = sigma[np.ix_(rest, rest)] - weights @ sigma[np.ix_(seen, rest)]
    center = mean[rest] + weights @ (values - mean[seen])
    source = bm.open(sigma).save("sigma.zarr", tile=8, overwrite=True) if stored else sigma
    found = bm.condition(source, seen, values, mean=mean, tile=tile)
    close(found.mean, center)
    close(found.variance, covariance.diagonal())
    close(found.covariance(), covariance)
    z = bm.standard_normal(4, len(rest), seed=1)[:]
    for out in ("x.zarr", None, None):
        close(
            found.sample(4, out, seed=1, overwrite=True),
            center + z @ np.linalg.cholesky(covariance).T,
        )


def test_conditioning_by_label():
    sigma = pd.DataFrame(countdown(4), list("abcd"), list("abcd"))
    found = bm.condition(sigma, ["d", "a"], pd.Series({"a": 1, "d": 5}))
    close(found.mean, bm.condition(countdown(4), [0, 3], [1, 5]).mean)
    assert bm.condition(
        sigma, pd.Series([True, False, False, False], list("cabd")), [1]
    ).labels == list("abd")
    assert found.labels == found.sample(1, "x.zarr").labels == ["b", "c"]
    with pytest.raises(ValueError, match=r'variable 3 \("d"\) twice'):
        bm.condition(sigma, ["d", 3], [1, 1])


def test_a_failure_names_the_variable_in_the_users_numbering():
    sigma = np.diag([1.0, 1, 1, -1, 1])
    for seen in ([1, 3], [0, 1]):
        with pytest.raises(bm.NotPositiveDefiniteError, match="variable 3") as caught:
            bm.condition(sigma, seen, [0, 0])
        assert caught.value.index == 3


@needs_data
def test_kriging_reproduces_gstat_on_the_meuse_data():
    sites, grid = pd.read_csv(DATA / "geo/meuse.csv"), pd.read_csv(DATA / "geo/meuse_grid.csv")
    points = np.r_[sites[["x", "y"]], grid[["x", "y"]]]
    sigma = bm.kernel(points, "spherical", range=874, sill=0.59, nugget=0.04)
    weights = bm.cholesky(sigma[:155, :155]).solve(np.ones(155))
    mean = weights @ sites.log_zinc / weights.sum()
    assert mean == pytest.approx(6.05155348682048, abs=1e-12)
    found = bm.condition(sigma, range(155), sites.log_zinc, mean=mean, tile=100)
    np.testing.assert_allclose(found.mean, grid.pred, rtol=0, atol=1e-10)
