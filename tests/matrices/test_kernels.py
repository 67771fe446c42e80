import math

import numpy as np
import pytest
from scipy.special import gamma, kv
from support import DATA, close, needs_data

import blockmvn as bm

POINTS = np.random.default_rng(0).random((30, 2))
H = np.linalg.norm(POINTS[:, None] - POINTS, axis=2) / 0.4


def matern(nu):
    h = np.where(H == 0, 1, H)
    return np.where(H == 0, 1, 2 ** (1 - nu) / gamma(nu) * h**nu * kv(nu, h))


@pytest.mark.parametrize(
    ("model", "smoothness", "expected"),
    [
        ("exponential", None, np.exp(-H)),
        ("gaussian", None, np.exp(-(H**2))),
        ("spherical", None, np.where(H < 1, 1 - 1.5 * H + 0.5 * H**3, 0)),
        (lambda h: 1 / (1 + h), None, 1 / (1 + H)),
        *[("matern", nu, matern(nu)) for nu in (0.3, 0.5, 1, 1.5, 2.5, 20)],
    ],
)
def test_models_follow_their_formulas(model, smoothness, expected):
    sigma = bm.kernel(POINTS, model, range=0.4, sill=2, nugget=0.1, smoothness=smoothness)
    expected = 2 * expected + 0.1 * np.eye(30)
    close(sigma, expected)
    close(sigma[[7, 3], 2:9], expected[[7, 3], 2:9])
    close(bm.cholesky(sigma, tile=7).lower, np.linalg.cholesky(expected))


def test_the_nugget_is_not_shared_by_repeated_points():
    close(bm.kernel([0, 0], "gaussian", range=1, nugget=0.5), [[1.5, 1], [1, 1.5]])


def test_haversine_measures_along_the_sphere():
    sigma = bm.kernel([[0, 0], [0, 90]], "exponential", range=6371.0088, metric="haversine")
    assert sigma[0, 1] == pytest.approx(np.exp(-np.pi / 2))


def test_cityblock_adds_the_distances_along_the_axes():
    sigma = bm.kernel(POINTS, "exponential", range=0.4, metric="cityblock")
    close(sigma, np.exp(-np.abs(POINTS[:, None] - POINTS).sum(axis=2) / 0.4))


def test_chordal_measures_through_the_sphere():
    places = [[0, 0], [90, 0], [180, 0], [123, 90], [-60, 0]]
    sigma = bm.kernel(places, "exponential", range=6371.0088, metric="chordal")
    close(sigma[0], np.exp(-np.array([0, 2**0.5, 2, 2**0.5, 1])))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"range": 0}, "range must be a number above 0"),
        ({"nugget": -1}, "nugget must be a number from 0"),
        ({"model": "cubic"}, "model must be one of"),
        ({"model": "matern"}, "`smoothness` goes with"),
        ({"points": [np.nan]}, "points has NaN at position 0"),
    ],
)
def test_wrong_settings_are_refused(wrong, message):
    with pytest.raises(bm.BlockMVNError, match=message):
        bm.kernel(**{"points": POINTS, "model": "gaussian", "range": 1, **wrong})


@needs_data
def test_the_meuse_model_has_its_reference_log_determinant():
    points = bm.open(DATA / "geo/meuse.csv", columns=["x", "y"])
    sigma = bm.kernel(points, "spherical", range=874, sill=0.59, nugget=0.04)
    assert bm.cholesky(sigma, tile=16).logdet == pytest.approx(-221.7029978, abs=1e-7)


def test_a_model_function_for_single_numbers_is_named():
    with pytest.raises(ValueError, match="model function failed on an array"):
        bm.cholesky(bm.kernel(np.arange(4), lambda h: math.exp(-h), range=1))
