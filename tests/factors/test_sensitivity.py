"""Condition numbers, and the warning that a result has few digits."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
from support import countdown, random_covariance

import blockmvn as bm


def condition_of(sigma):
    sd = np.sqrt(sigma.diagonal().real)
    values = np.linalg.eigvalsh(sigma / np.outer(sd, sd))
    return values[-1] / values[0]


@pytest.mark.parametrize(
    ("sigma", "how"),
    [
        (np.eye(1), {}),
        (countdown(300), {}),
        (np.eye(400) + 0.1, {"dtype": "float32"}),
        (np.eye(400) - 0.999 / 400, {}),
        (random_covariance(80, condition=1e12), {}),
        (scipy.linalg.toeplitz((0.9 * np.exp(1j)) ** np.arange(90)), {}),
        (countdown(300), {"tolerance": 1e-9, "points": -np.arange(300)}),
    ],
)
def test_the_condition_number_is_that_of_the_correlations(sigma, how):
    sd = 10 ** np.random.default_rng(0).uniform(-4, 4, len(sigma))
    bm.cholesky(sigma * np.outer(sd, sd), "factor.zarr", tile=64, **how)
    assert 0.2 < bm.open_factor("factor.zarr").condition_number / condition_of(sigma) < 1.1


def test_a_singular_matrix_has_an_infinite_condition_number():
    with pytest.warns(bm.BlockMVNWarning, match="singular"):
        assert bm.cholesky(np.ones((3, 3))).condition_number == np.inf


CALLS = {
    "solve": lambda factor, x: factor.solve(x),
    "solve_triangular": lambda factor, x: factor.solve_triangular(x),
    "inverse": lambda factor, _: factor.inverse(),
    "whiten": lambda factor, x: factor.whiten(x),
    "mahalanobis": lambda factor, x: factor.mahalanobis(x),
    "logpdf": lambda factor, x: factor.logpdf(x),
    "scipy": lambda factor, x: factor.to_scipy().whiten(x),
}


@pytest.mark.filterwarnings("ignore:.*Its samples are sound:blockmvn.errors.BlockMVNWarning")
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("stored", "how", "sound", "unsound", "cause"),
    [
        ("f8", {}, 1e11, 2e14, "in float64"),
        ("f4", {}, 1e3, 1e7, "rounded to 6e-08"),
        ("f8", {"dtype": "float32"}, 1e3, 1e6, "in float32"),
        ("f8", {"tolerance": 1e-6}, 1e2, 1e5, "tolerance=1e-06"),
    ],
)
def test_each_solve_warns_once_digits_run_out(call, stored, how, sound, unsound, cause):
    good, bad = (random_covariance(20, condition=c).astype(stored) for c in (sound, unsound))
    CALLS[call](bm.cholesky(good, **how), np.ones(20))
    bm.cholesky(bad, "factor.zarr", **how)
    factor = bm.open_factor("factor.zarr")
    factor.sample(1)
    with pytest.warns(bm.BlockMVNWarning, match=f"correct digit.*{cause}"):
        CALLS[call](factor, np.ones(20))


def exact_mean(count, values):
    """Of the next variable under the Hilbert matrix, by elimination in fractions."""
    rows = [[Fraction(1, i + j + 1) for j in range(count)] for i in range(count + 1)]
    rows = [[*row, Fraction(value)] for row, value in zip(rows, [*values, 0], strict=True)]
    for k in range(count):
        for row in rows[k + 1 :]:
            row[:] = [a - row[k] / rows[k][k] * b for a, b in zip(row, rows[k], strict=True)]
    return -float(rows[-1][-1])


@pytest.mark.parametrize("count", [*range(2, 10), 11])
def test_a_conditional_mean_has_three_digits_or_a_warning(count):
    sigma, values = scipy.linalg.hilbert(count + 1), np.cos(np.arange(count) ** 2)
    if count < 10:
        mean = bm.condition(sigma, range(count), values).mean[0]
        assert mean == pytest.approx(exact_mean(count, values), rel=1e-3)
    else:
        with pytest.warns(bm.BlockMVNWarning, match="conditional mean.*correct digit"):
            bm.condition(sigma, range(count), values)


def test_extending_to_a_singular_matrix_is_not_silent():
    sigma = np.array([[1, 1 - 1e-15], [1 - 1e-15, 1]])
    with pytest.raises(bm.NotPositiveDefiniteError, match="Use `cholesky`"):
        bm.cholesky([[1.0]]).extend(sigma)
    sigma = np.array([[1, 1 - 6e-8], [1 - 6e-8, 1]], np.float32)
    with pytest.warns(bm.BlockMVNWarning, match="singular to within its rounding"):
        bm.cholesky([[1.0]]).extend(sigma)
