import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, close, needs_data, random_covariance

import blockmvn as bm

pytestmark = pytest.mark.filterwarnings("ignore:.*is singular:blockmvn.errors.BlockMVNWarning")


def low_rank(d, rank, seed=0):
    root = np.random.default_rng(seed).standard_normal((d, rank))
    return root @ root.T


@settings(max_examples=120)
@given(st.integers(2, 40), st.integers(1, 39), st.integers(2, 50), st.integers(0, 999))
def test_the_rank_is_found_at_any_scale(d, lost, tile, seed):
    rank, scales = max(0, d - lost), 10.0 ** np.random.default_rng(seed).integers(-6, 6, (d, 1))
    unit = low_rank(d, rank, seed)
    factor = bm.cholesky(unit * (scales * scales.T), tile=tile)
    lower = factor.lower[:] / scales
    assert (factor.rank, lower.shape, factor.logdet) == (rank, (d, rank), -np.inf)
    close(lower @ lower.T, unit)
    assert not np.triu(lower[factor.permutation], 1).any()
    x = factor.sample(5, seed=1, mean=scales[:, 0])
    z = bm.standard_normal(5, d, seed=1)[:]
    close(x, factor.correlate(z, mean=scales[:, 0]))
    close(factor.whiten(x, mean=scales[:, 0]), z[:, :rank], 1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_one_lost_dimension_is_not_hidden_by_rounding(seed):
    assert bm.cholesky(low_rank(60, 59, seed), tile=25).rank == 59


def test_decisions_are_relative():
    assert bm.cholesky(np.diag([1, 1e-12])).rank == 2
    with pytest.warns(bm.BlockMVNWarning, match="rank 1") as caught:
        assert bm.cholesky([[2, 2], [2, 2]]).rank == 1
    assert len(caught) == 1
    assert bm.simulate(np.diag([1, 0]), 3, mean=[0, 7])[:, 1].tolist() == [7] * 3
    for seed in range(10):
        assert bm.cholesky(low_rank(50, 9, seed).astype("f4"), tile=16).rank == 9
    for invalid in (
        1e-10 * np.array([[1, 2], [2, 1]]),
        [[0, 1e-20], [1e-20, 1]],
        [[1, 1, 1], [1, 1, 0], [1, 0, 1]],
    ):
        with pytest.raises(bm.NotPositiveDefiniteError, match=r"diagnose.*repair"):
            bm.cholesky(invalid)


def test_an_indefinite_remainder_cannot_slip_through():
    sigma = low_rank(60, 5)
    sigma[57, 3] = sigma[3, 57] = sigma[57, 3] + 1e-7
    with pytest.raises(bm.NotPositiveDefiniteError):
        bm.cholesky(sigma, tile=16)


def test_a_smooth_kernel_on_ordered_points():
    sigma = bm.kernel(np.linspace(0, 10, 5000), "gaussian", range=1)
    factor = bm.cholesky(sigma, "factor.zarr", tile=250, memory="32MiB")
    lower = bm.open_factor("factor.zarr").lower[:]
    assert factor.rank < 60
    assert (
        max(
            np.abs(lower[i : i + 500] @ lower.T - sigma[i : i + 500]).max()
            for i in range(0, 5000, 500)
        )
        <= 1e-10
    )
    assert "data" not in zarr.open_group("factor.zarr", mode="r")
    assert bm.verify("factor.zarr", sigma).ok


def test_operations_work_on_the_support_or_refuse():
    sigma = low_rank(12, 5)
    factor = bm.cholesky(sigma, tile=4)
    x = factor.sample(200, seed=1)
    close(factor.mahalanobis(x) ** 2, np.einsum("ij,jk,ik->i", x, np.linalg.pinv(sigma), x), 1e-9)
    assert bm.verify(x, sigma).ok
    x[7, 3] += 1e-3
    assert not bm.verify(x, sigma).ok
    with pytest.raises(ValueError, match="row 7 is impossible"):
        factor.whiten(x)
    for call in (factor.logpdf, factor.solve, factor.solve_triangular):
        with pytest.raises(ValueError, match="singular"):
            call(x[0])


def test_kriging_with_repeated_locations():
    sigma = bm.kernel([0, 1, 2, 1, 0.5, 2, 0.5], "exponential", range=1)
    found = bm.condition(sigma, range(4), [5, 6, 7, 6], tile=2)
    expected = bm.condition(bm.kernel([0, 1, 2, 0.5], "exponential", range=1), range(3), [5, 6, 7])
    close(found.mean, [expected.mean[0], 7, expected.mean[0]])
    assert found.variance[1] == 0
    x = found.sample(50, seed=1)
    close(x[:, 1:], np.c_[np.full(50, 7), x[:, 0]])
    with pytest.raises(ValueError, match=r"contradict.*variable [13] is fixed by variable [13],"):
        bm.condition(sigma, range(4), [5, 6, 7, 6.1])


def test_jitter_is_relative_and_recorded():
    sigma = low_rank(9, 4)
    factor = bm.cholesky(sigma, "factor.zarr", jitter=0.01, tile=4)
    close(factor.lower, np.linalg.cholesky(sigma + 0.01 * np.diag(sigma.diagonal())))
    assert bm.open_factor("factor.zarr").jitter == 0.01
    assert bm.verify(factor, sigma).ok
    assert bm.cholesky(
        [[1, 1 + 3e-7], [1 + 3e-7, 1]], "auto.zarr", jitter="auto"
    ).jitter == pytest.approx(1e-6)
    assert bm.cholesky(random_covariance(4), jitter="auto").jitter == 0
    with pytest.raises(bm.NotPositiveDefiniteError, match="the most"):
        bm.cholesky([[1, 2], [2, 1]], jitter="auto")


@needs_data
@pytest.mark.parametrize("tile", [None, 16])
def test_real_singular_matrices_are_sampled_and_invalid_ones_refused(tile):
    for file, name, ranks, tolerance in [
        ("genetics/mouse100.cXX.txt", None, [99], 1e-7),
        ("genetics/DDB1.top100.sig.SNPs.ld", None, range(65, 70), 1e-4),
        ("cosmology/meerklass_covariance.npz", "cov", [72], 1e-9),  # definite, once scaled
    ]:
        sigma = bm.open(DATA / file, name=name)
        lower = bm.cholesky(sigma, tile=tile).lower[:]
        assert lower.shape[1] in ranks
        close(lower @ lower.T, sigma, tolerance)
    for path in [
        DATA / "genetics/ig_genotypes.grm.bin",
        DATA / "genetics/m20.rel.bin",
        *DATA.glob("higham/*.csv"),
    ]:
        with pytest.raises(bm.NotPositiveDefiniteError):
            bm.cholesky(path, tile=tile)
        report, sigma = bm.diagnose(path, tile=tile), bm.open(path)[:].astype(float)
        assert report.smallest_eigenvalue == pytest.approx(np.linalg.eigvalsh(sigma)[0], rel=1e-6)
