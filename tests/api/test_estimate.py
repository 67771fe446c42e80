import numpy as np
import pandas as pd
import pytest
from support import DATA, close, countdown, needs_data

import blockmvn as bm

X = np.random.default_rng(0).integers(-1000, 1000, (3000, 11)) / 1024


@pytest.mark.parametrize("tile", [None, 4])
def test_a_huge_mean_costs_no_digits(tile):
    close(bm.covariance(X + 2**30, tile=tile), np.cov(X.T), 1e-13)
    close(bm.covariance(X + 2**30, "r.zarr", correlation=True, tile=tile), np.corrcoef(X.T), 1e-13)


def test_pooling_within_groups():
    groups = np.arange(3000) % 7
    pooled = sum(np.cov(X[groups == g].T) * ((groups == g).sum() - 1) for g in range(7)) / 2993
    close(bm.covariance(X + groups[:, None] * 2**30, groups=groups, tile=4), pooled, 1e-13)
    close(bm.covariance(pd.DataFrame(X).assign(g=groups.astype(str)), groups="g"), pooled, 1e-13)


@pytest.mark.parametrize("correlation", [False, True])
def test_missing_values_are_refused_unless_asked(correlation):
    table = pd.DataFrame(np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X))
    with pytest.raises(ValueError, match=r"missing value.*pairwise"):
        bm.covariance(table)
    for missing, rows in (("drop", table.dropna()), ("pairwise", table)):
        expected = rows.corr() if correlation else rows.cov()
        close(
            bm.covariance(table + 2**30, missing=missing, correlation=correlation, tile=4), expected
        )


def test_what_has_no_covariance_is_refused():
    with pytest.raises(ValueError, match="variable 1 is constant"):
        bm.covariance([[1, 0.1], [2, 0.1], [4, 0.1]], correlation=True)
    with pytest.raises(ValueError, match="more rows than groups"):
        bm.covariance(X[:2], groups=["a", "b"])


def test_correlations_and_standard_deviations():
    names, sd = list("abc"), np.array([1, 2, 1e-6])
    correlation = pd.DataFrame(countdown(3) / 3, names, names)
    sigma = bm.from_correlation(correlation, pd.Series(sd, names)[::-1])
    close(bm.cholesky(sigma, tile=2).lower[:] / sd[:, None], np.linalg.cholesky(correlation))
    for wrong, message in (
        ((2 * correlation, sd), "not a correlation"),
        ((correlation, -sd), "negative"),
    ):
        with pytest.raises(ValueError, match=message):
            bm.from_correlation(*wrong)


@needs_data
def test_distances_between_the_iris_species_are_those_of_sas():
    factor = bm.cholesky(bm.covariance(DATA / "iris/iris.csv", "pooled.zarr", groups="species"))
    means = pd.read_csv(DATA / "iris/iris.csv").groupby("species").mean().to_numpy()
    squares = factor.mahalanobis(means[[0, 0, 1]] - means[[1, 2, 2]]) ** 2
    assert squares.round(5).tolist() == [89.86419, 179.38471, 17.20107]
