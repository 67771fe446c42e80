"""Each test does what a message advises."""

import re

import numpy as np
import pytest
from support import close, random_covariance

import blockmvn as bm

pytestmark = pytest.mark.filterwarnings("ignore:.*is singular:blockmvn.errors.BlockMVNWarning")

POINTS = np.random.default_rng(0).random((600, 2))


def refusal(call, *arguments, **options):
    with pytest.raises(bm.BlockMVNError) as caught:
        call(*arguments, **options)
    return str(caught.value)


def advised(name, text):
    return float(re.findall(rf"{name}=(\d[\d.]*(?:e-\d+)?)(?<!\.)", text)[-1])


def product(factor):
    return factor.lower[:] @ factor.upper[:]


@pytest.mark.filterwarnings("ignore:.*(digit|float32):blockmvn.errors.BlockMVNWarning")
@pytest.mark.parametrize(("stored", "dtype"), [("f8", "f8"), ("f4", "f8"), ("f8", "f4")])
def test_the_jitter_that_makes_a_singular_matrix_definite(stored, dtype):
    sigma = bm.kernel(POINTS[:150], "gaussian", range=0.6)[:].astype(stored)
    factor = bm.cholesky(sigma, dtype=dtype)
    for call in (factor.solve, factor.logpdf):
        jitter = advised("jitter", refusal(call, np.ones(150)))
        assert bm.cholesky(sigma, dtype=dtype, jitter=jitter).rank == 150


def test_no_jitter_is_advised_or_taken_for_a_constant():
    sigma = np.diag([3.0, 0, 1])
    factor = bm.cholesky(sigma, jitter="auto")
    assert factor.jitter == 0
    for call in (factor.solve, factor.whiten):
        said = refusal(call, np.ones(3))
        assert "variable 1 has no variance" in said
        assert "jitter" not in said


def test_the_jitter_that_brings_digits_back():
    sigma = random_covariance(20, condition=5e13)
    with pytest.warns(bm.BlockMVNWarning, match="digit") as caught:
        bm.cholesky(sigma).solve(np.ones(20))
    jitter = advised("jitter", str(caught[-1].message))
    expected = np.linalg.solve(sigma + jitter * np.diag(sigma.diagonal()), np.ones(20))
    close(bm.cholesky(sigma, jitter=jitter).solve(np.ones(20)), expected, 1e-3)


@pytest.mark.parametrize("decimals", [2, 3])
def test_the_precision_of_short_decimals(decimals):
    exact = np.corrcoef(np.random.default_rng(1).standard_normal((60, 25)))
    np.savetxt("r.txt", exact, fmt=f"%.{decimals}f")
    precision = advised("precision", refusal(bm.cholesky, "r.txt"))
    assert precision == 0.5 * 10.0**-decimals
    close(product(bm.cholesky(bm.open("r.txt", precision=precision))), exact, 40 * precision)


def test_rounding_is_not_blamed_for_what_it_cannot_explain():
    assert "precision" not in refusal(bm.cholesky, [[1, 1.25], [1.25, 1]])


def test_the_precision_that_excuses_an_asymmetry():
    sigma = np.array([[2, 1.003], [1, 2]])
    precision = advised("precision", refusal(bm.cholesky, sigma))
    close(product(bm.cholesky(bm.open(sigma, precision=precision))), (sigma + sigma.T) / 2)


def test_repair_is_not_advised_for_a_negative_variance():
    for call in (bm.cholesky, bm.repair):
        said = refusal(call, np.diag([1, -0.5]))
        assert "correct that of variable 1" in said
        assert "repair" not in said


@pytest.mark.parametrize(
    ("points", "how"),
    [
        (
            (POINTS[:150] - 0.5) * [360, 160],
            {"model": "gaussian", "range": 1e4, "metric": "haversine"},
        ),
        (POINTS[:150], {"model": "gaussian", "range": 0.5, "metric": "cityblock"}),
        (POINTS[:300], {"model": "spherical", "range": 0.6, "metric": "cityblock"}),
    ],
)
@pytest.mark.parametrize("scaled", [False, True])
def test_the_model_or_metric_that_is_valid(points, how, scaled):
    def sigma(**change):
        kernel = bm.kernel(points, **{**how, **change})
        return bm.from_correlation(kernel, 2) if scaled else kernel

    changes = re.findall(r'(model|metric)="(\w+)"', refusal(bm.cholesky, sigma()))
    assert changes
    for key, value in changes:
        close(product(bm.cholesky(sigma(**{key: value}))), sigma(**{key: value}), 1e-9)


def test_the_tolerance_that_compresses_a_nearly_singular_kernel():
    sigma = bm.kernel(POINTS, "gaussian", range=0.3, nugget=1e-8)
    try:
        with pytest.warns(bm.BlockMVNWarning, match="too loose") as caught:
            bm.cholesky(sigma, tile=100, tolerance=1e-3)
        said = str(caught[0].message)
    except bm.NotPositiveDefiniteError as error:
        said = str(error)
    factor = bm.cholesky(sigma, tile=100, tolerance=advised("tolerance", said))
    assert bm.verify(factor, sigma).compression > 1


def test_a_tolerance_finer_than_the_entries_is_not_promised():
    sigma = bm.kernel(POINTS[:300], "gaussian", range=0.3)[:].astype("f4")
    with pytest.warns(bm.BlockMVNWarning, match="tolerance=1e-09 cannot be kept") as caught:
        factor = bm.cholesky(sigma, tolerance=1e-9, tile=100)
    stated = float(re.search(r"up to (\S+) from", str(caught[0].message))[1])
    assert np.abs(product(factor) - sigma).max() == pytest.approx(stated, rel=0.06)


@pytest.mark.parametrize("seed", range(4))
def test_a_tolerance_does_not_hide_a_linear_relation(seed):
    points = np.random.default_rng(seed).random((400, 2))
    mix = np.vstack([np.eye(399), np.eye(399)[[5, 77, 300]].sum(axis=0)])
    sigma = mix @ bm.kernel(points[:399], "exponential", range=1, nugget=0.05)[:] @ mix.T
    assert bm.cholesky(sigma, tolerance=1e-4, points=points, tile=100).rank == 399


def test_a_scaled_kernel_is_ordered_by_its_points():
    kernel, sd = bm.kernel(POINTS, "exponential", range=1), 1 + POINTS[:, 0]
    plain, scaled = (
        bm.cholesky(sigma, tolerance=1e-5, tile=100)
        for sigma in (kernel, bm.from_correlation(kernel, sd))
    )
    assert np.array_equal(scaled.permutation, plain.permutation)
    close(product(scaled) / np.outer(sd, sd), kernel, 1e-5)
