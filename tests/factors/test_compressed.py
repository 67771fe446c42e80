import os
import re

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from support import added_mebibytes, close, countdown, needs_proc, random_covariance, report

import blockmvn as bm

POINTS = np.random.default_rng(0).random((700, 2)) * [8, 1]
KERNEL = bm.kernel(POINTS, "exponential", range=0.5, nugget=0.01)


def error(factor, sigma):
    lower, sigma = factor.lower[:].astype(float), np.asarray(sigma)
    return np.abs(
        (lower @ lower.T - sigma) / np.sqrt(np.outer(sigma.diagonal(), sigma.diagonal()))
    ).max()


@given(
    st.integers(1, 400), st.integers(20, 150), st.sampled_from([1e-4, 1e-8, 1e-12]), st.booleans()
)
def test_the_tolerance_holds_entry_by_entry_at_any_scale(d, tile, tolerance, ordered):
    scales = 10.0 ** np.random.default_rng(d).integers(-5, 5, d)
    sigma = KERNEL[:d, :d] * np.outer(scales, scales)
    factor = bm.cholesky(
        sigma, tile=tile, tolerance=tolerance, points=POINTS[:d] if ordered else None
    )
    assert error(factor, sigma) <= tolerance
    assert (factor.permutation is None) != ordered


def test_a_compressed_factor_is_small_and_works_in_the_users_order():
    factor = bm.cholesky(KERNEL, "factor.zarr", tile=90, tolerance=1e-7, workers=1)
    assert "data" not in zarr.open_group("factor.zarr", mode="r")
    found = bm.verify("factor.zarr", KERNEL, all_tiles=True)
    assert found.ok
    assert found.compression > 1.5
    assert found.error == pytest.approx(error(factor, KERNEL), rel=1e-6)
    lower, x = factor.lower[:], factor.sample(3, seed=1)
    close(x, bm.standard_normal(3, 700, seed=1)[:] @ lower.T)
    close(factor.whiten(x), bm.standard_normal(3, 700, seed=1))
    close(factor.solve(x.T), np.linalg.solve(lower @ lower.T, x.T), 1e-10)
    close(factor.inverse(), np.linalg.inv(lower @ lower.T), 1e-10)
    assert np.array_equal(bm.simulate(KERNEL, 3, seed=1, tile=90, tolerance=1e-7, workers=9), x)
    assert not bm.verify(factor, bm.kernel(POINTS, "exponential", range=0.500001, nugget=0.01)).ok
    os.truncate("factor.zarr/tiles/c/1/0", 100)
    with pytest.raises(bm.BlockMVNError, match="tiles/c/1/0 is damaged"):
        factor.sample(1)


def test_a_matrix_without_structure_stays_dense_and_exact():
    sigma = random_covariance(300)
    assert np.array_equal(
        bm.cholesky(sigma, tile=100, tolerance=1e-8).lower, bm.cholesky(sigma, tile=100).lower
    )


def test_a_tolerance_that_is_too_loose_names_one_that_is_not():
    sigma = bm.kernel(POINTS, "gaussian", range=0.5, nugget=1e-4)
    with pytest.raises(bm.NotPositiveDefiniteError, match="too loose") as caught:
        bm.cholesky(sigma, tile=90, tolerance=0.1)
    enough = float(re.search(r"Use tolerance=(\S+),", str(caught.value))[1])
    assert error(bm.cholesky(sigma, tile=90, tolerance=enough), sigma) <= enough


def test_a_singular_matrix_with_a_tolerance_is_pivoted():
    sigma = bm.kernel(np.r_[POINTS[:50], POINTS[:5]], "exponential", range=1)
    with pytest.warns(bm.BlockMVNWarning, match="rank 50"):
        assert error(bm.cholesky(sigma, tile=20, tolerance=1e-8), sigma) < 1e-12


@needs_proc
def test_compression_keeps_to_the_budget():
    setup = (
        "sigma = bm.kernel(np.random.default_rng(0).random((6000, 2)), 'exponential', range=0.3)"
    )
    assert (
        added_mebibytes("bm.simulate(sigma, 50, 'x.zarr', tolerance=1e-8, memory='40MiB')", setup)
        < 40
    )


def test_the_command_line_takes_points_without_a_dense_file():
    np.save("points.npy", POINTS)
    found = report(
        "factor points.npy --model exponential --range 0.5 --nugget 0.01 --tolerance 1e-9 -o f.zarr"
    )
    assert found["logdet"] == pytest.approx(np.linalg.slogdet(KERNEL)[1], rel=1e-8)
    assert found["achieved_error"] <= 1e-9


def test_zero_and_negligible_tiles_are_not_stored():
    bm.cholesky(bm.toeplitz(np.r_[3, 1, np.zeros(98)]), "banded.zarr", tile=10)
    assert bm.verify("banded.zarr").chunks == 10 + 9 + 1
    sigma = bm.toeplitz(np.exp(-3.0 * np.arange(300)))
    lower = bm.cholesky(sigma, "decaying.zarr", tile=50).lower[:]
    assert np.abs(lower[lower != 0]).min() >= 1e-101
    close(lower, np.linalg.cholesky(sigma), 1e-15)


def test_single_precision():
    with pytest.warns(bm.BlockMVNWarning, match="ill-conditioned for float32"):
        assert (
            bm.cholesky(bm.toeplitz(20_000 - np.arange(3000)), dtype="float32", tile=1000).rank
            == 3000
        )
    factor = bm.cholesky(countdown(3000), "factor.zarr", dtype="float32")
    assert factor.lower.dtype == factor.sample(2).dtype == np.float32
    assert (factor.rank, factor.permutation) == (3000, None)
    assert factor.logdet == pytest.approx(np.log(3001) + 2998 * np.log(2), rel=1e-3)
    assert bm.verify(factor, countdown(3000)).ok
    assert error(bm.cholesky(KERNEL, dtype="float32", tolerance=1e-4, tile=90), KERNEL) <= 1e-4
    with pytest.raises(bm.NotPositiveDefiniteError, match="float32 lacks the precision"):
        bm.cholesky(random_covariance(30, condition=1e12), dtype="float32")
