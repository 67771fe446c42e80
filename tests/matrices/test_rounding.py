"""What rounding excuses, and what it does not."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from support import close, interrupted

import blockmvn as bm

pytestmark = pytest.mark.filterwarnings("ignore:.*is singular:blockmvn.errors.BlockMVNWarning")

LINE = np.linspace(0, 1, 49)


def product(factor):
    lower = factor.lower[:]
    return lower @ lower.conj().T


def bell(a, b, width):
    return np.exp(-(((a[:, None] - b) / width) ** 2))


def posterior(sites, width, nugget=0.0):
    """As a textbook writes it, so that it has the rounding of the prior."""
    cross = bell(sites, LINE, width)
    gram = bell(sites, sites, width) + nugget * np.eye(len(sites))
    half = scipy.linalg.solve_triangular(np.linalg.cholesky(gram), cross, lower=True)
    return bell(LINE, LINE, width) - half.T @ half


@pytest.mark.parametrize("unit", [1, 0.37, 2e-7])
@pytest.mark.parametrize(
    ("step", "width", "nugget"), [(12, 0.15, 0), (6, 0.3, 0), (2, 0.3, 1e-10), (4, 0.5, 1e-10)]
)
def test_a_difference_has_the_rounding_of_what_was_subtracted(step, width, nugget, unit):
    sigma = unit * posterior(LINE[::step], width, nugget)
    factor = bm.cholesky(sigma, "factor.zarr", tile=20)
    assert np.abs(product(factor) - sigma).max() < 1e-11 * unit
    assert bm.verify("factor.zarr", sigma).ok
    assert bm.verify(factor.sample(200, seed=1), "factor.zarr").ok
    report = bm.diagnose(sigma)
    assert report.kind == "semidefinite"
    assert report.negative_variances == []
    for method in ("nearest", "shrink"):
        assert np.abs(bm.repair(sigma, method=method).matrix - sigma).max() < 1e-7 * unit


def test_a_difference_is_as_asymmetric_as_what_was_subtracted():
    sites = LINE[::8] + 1e-4
    cross = bell(sites, LINE, 0.2)
    sigma = bell(LINE, LINE, 0.2) - cross.T @ np.linalg.solve(bell(sites, sites, 0.2), cross)
    assert not np.array_equal(sigma, sigma.T)
    close(product(bm.cholesky(sigma)), sigma, 1e-10)


@pytest.mark.parametrize("step", [4, 6, 8, 12])
def test_a_rescaled_difference_with_observed_places_is_valid(step):
    prior = 2.7 * np.exp(-np.abs(LINE[:, None] - LINE) / 0.3)
    cross = prior[::step]
    sigma = 1.37 * (prior - cross.T @ np.linalg.solve(cross[:, ::step], cross))
    close(product(bm.cholesky(sigma)), sigma, 1e-10)


@pytest.mark.parametrize(("dtype", "error"), [("f8", 1e-10), ("f4", 2e-3)])
@pytest.mark.parametrize("seed", range(6))
def test_a_centred_kernel_is_factored_and_known_for_singular(seed, dtype, error):
    points = np.random.default_rng(seed).random((170, 3))
    plain = np.exp(-cdist(points, points) / 30).astype(dtype)
    means = plain.sum(axis=0) / len(plain)
    sigma = plain - means - means[:, None] + means.mean()
    with pytest.warns(bm.BlockMVNWarning, match="singular|digit"):
        (factor := bm.cholesky(sigma)).mahalanobis(np.zeros(170))
    assert np.abs(product(factor) - sigma).max() < error


@given(st.integers(3, 12), st.integers(0, 999), st.sampled_from([2.0, 10.0, np.e]), st.booleans())
def test_no_choice_of_units_excuses_an_invalid_correlation(d, seed, base, constant):
    rng = np.random.default_rng(seed)
    r = np.eye(d)
    r[:3, :3] = [[1, 0.71, 0.71], [0.71, 1, 0], [0.71, 0, 1]]  # an eigenvalue of −0.004
    sd = base ** rng.integers(-9, 9, d)
    sd[-1] *= not (constant and d > 3)
    with pytest.raises(bm.NotPositiveDefiniteError):
        bm.cholesky(r * np.outer(sd, sd))


@pytest.mark.filterwarnings("ignore:.*correct digit:blockmvn.errors.BlockMVNWarning")
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize(("count", "width"), [(7, 0.6), (14, 0.2), (25, 0.06)])
def test_our_conditional_covariance_is_valid_without_its_history(count, width, dtype):
    sites = np.random.default_rng(count).random(count)
    joint = bell(*[np.r_[sites, LINE]] * 2, width).astype(dtype)
    found = bm.condition(joint, range(count), np.zeros(count), tile=30)
    found.covariance("rest.npy")
    rest = np.load("rest.npy")
    assert rest.diagonal().min() >= 0
    assert np.abs(product(bm.cholesky(rest)) - rest).max() < 1e-10
    spread = found.sample(4000, seed=1).std(axis=0)
    np.testing.assert_allclose(spread, np.sqrt(found.variance), rtol=0.1, atol=0.05)


def test_conditioning_does_not_excuse_an_invalid_model():
    sigma = scipy.linalg.block_diag(1, [[1, 1.001], [1.001, 1]])
    found = bm.condition(sigma, [0], [0.0])
    with pytest.raises(bm.NotPositiveDefiniteError):
        found.sample(1)
    close(found.covariance(), sigma[1:, 1:])


@pytest.mark.parametrize("smoothness", [7.3, 30, 49])
def test_a_very_smooth_matern_is_valid(smoothness):
    sigma = bm.kernel(LINE[::4], "matern", range=0.7, smoothness=smoothness)
    close(product(bm.cholesky(sigma)), sigma, 1e-10)


@pytest.mark.parametrize("kind", ["factors", "ties"])
def test_memory_does_not_change_the_samples_of_a_singular_matrix(kind):
    root = np.random.default_rng(0).standard_normal((800, 280))
    sigma = root @ root.T if kind == "factors" else np.eye(800) - 1 / 800
    roomy = bm.simulate(sigma, 2, seed=3)
    close(bm.simulate(sigma, 2, seed=3, memory="10MiB"), roomy, 1e-9)
    bm.simulate(sigma, 2, "x.zarr", seed=3, memory="10MiB", factor="factor.zarr")
    close(bm.open("x.zarr"), roomy, 1e-9)


def test_a_resumed_run_keeps_the_pivots_that_it_began_with():
    root = np.random.default_rng(0).standard_normal((90, 40))
    sigma = root @ root.T
    interrupted(lambda: bm.simulate(sigma, 2, "x.zarr", seed=3, tile=16), after=30)
    assert np.array_equal(
        bm.simulate(sigma, 2, "x.zarr", seed=3), bm.simulate(sigma, 2, seed=3, tile=16)
    )


@pytest.mark.parametrize("mean", [0, 300])
def test_samples_in_single_precision_are_judged_by_the_digits_that_they_have(mean):
    sigma = bm.kernel(np.random.default_rng(0).random((200, 2)), "gaussian", range=0.5)
    factor = bm.cholesky(sigma, dtype="float32")
    x = factor.sample(500, seed=1)
    for against in (factor, sigma):
        assert bm.verify(x + np.float32(mean), against, mean=mean).ok
        assert not bm.verify(x * np.float32(1.1) + np.float32(mean), against, mean=mean).ok


def test_a_repair_stores_the_mean_of_its_source_or_says_that_it_cannot():
    with open("table.csv", "w") as file:
        file.write("_TYPE_,_NAME_,u,v\nMEAN,,4,-2\nCOV,u,1,3\nCOV,v,3,4\n")
    assert bm.repair("table.csv", "valid.zarr").matrix.labels == ["u", "v"]
    assert bm.open("valid.zarr", name="mean")[:].tolist() == [4, -2]
    with pytest.warns(bm.BlockMVNWarning, match="no place for the mean"):
        bm.repair("table.csv", "valid.npy")
