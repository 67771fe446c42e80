"""No covariate is lost, swapped or taken for another kind without a word."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from support import close

import blockmvn as bm

RNG, N = np.random.default_rng(0), 30
Y, ELEVATION, SOIL = RNG.random(N), RNG.random(N), np.resize(["None", "b", "c"], N)
IDS = pd.Index([f"p{at}" for at in range(N)], name="id")


def fitted(covariates, **how):
    y = pd.Series(Y, IDS)
    return bm.fit({"noise": bm.identity(IDS)}, y, covariates=covariates, **how)


def least_squares(*columns):
    return np.linalg.lstsq(np.column_stack(columns), Y)[0]


def test_an_id_that_repeats_is_a_covariate_in_a_file_too():
    table = pd.DataFrame({"elevation": ELEVATION, "block_id": np.resize([1, 2, 3], N)})
    table.to_csv("x.csv", index=False)
    for given in (table, "x.csv"):
        close(fitted(given).coefficients, least_squares(np.ones(N), table))


def test_numbers_that_are_taken_for_the_rows_names_are_told_of():
    table = pd.DataFrame({"elevation": ELEVATION, "date": range(2000, 2000 + N)})
    with pytest.warns(bm.BlockMVNWarning, match='"date" .* no covariate'):
        bm.fit({"noise": bm.identity(N)}, Y, covariates=table)


@pytest.mark.parametrize("name", ["x.csv", "x.parquet", "x.xlsx"])
@pytest.mark.parametrize("numbers", [True, False])
def test_a_saved_frame_with_text_and_an_index_is_the_frame(name, numbers):
    table = pd.DataFrame({"soil": SOIL, **({"elevation": ELEVATION} if numbers else {})}, IDS)[::-1]
    getattr(table, f"to_{name[2:].replace('xlsx', 'excel')}")(name)
    columns = [np.ones(N), SOIL == "b", SOIL == "c", *[ELEVATION] * numbers]
    close(fitted(name).coefficients, least_squares(*columns), 1e-9)


def test_without_an_intercept_every_level_has_its_mean():
    close(fitted({"soil": SOIL}, mean=0).coefficients, pd.Series(Y).groupby(SOIL).mean())


def test_numbers_among_objects_are_numbers_and_categories_are_not():
    doses = pd.Series([Decimal(at % 3) / 2 for at in range(N)], IDS, name="dose")
    close(fitted(doses).coefficients, least_squares(np.ones(N), doses.astype(float)))
    assert len(fitted(doses.astype("category")).coefficients) == 3
    with pytest.warns(bm.BlockMVNWarning, match="read as categories"):
        fitted(np.resize(["0", "1", "2", "5", "?"], N))


def test_levels_that_differ_only_in_their_spelling():
    accents = np.where(SOIL == "b", np.resize(["lœsé", "lœse\u0301"], N), SOIL)
    assert len(fitted({"soil": accents}).coefficients) == 3
    with pytest.warns(bm.BlockMVNWarning, match='"NONE", "None"'):
        fitted({"soil": ["NONE", *SOIL[1:]]})


def test_other_names_at_the_places_are_told_of():
    sites = pd.DataFrame(RNG.random((N, 2)), columns=["x", "y"])
    sigma, known = bm.kernel(sites, "exponential", range=1), {"elevation": ELEVATION}
    with pytest.warns(bm.BlockMVNWarning, match='"distance" .* taken for "elevation"'):
        bm.krige(sigma, Y, sites, covariates=known, place_covariates={"distance": ELEVATION})
    with pytest.warns(bm.BlockMVNWarning, match="in that order"):
        bm.krige(sigma, Y, sites.set_axis(["northing", "easting"], axis=1))
    bm.krige(sigma, Y, sites.set_axis(["easting", "northing"], axis=1))
    with pytest.warns(bm.BlockMVNWarning, match="same units"):
        bm.krige(sigma, Y, sites + 1000)


def test_a_stored_fit_is_not_reused_for_another_reference_level():
    fitted({"soil": SOIL}, out="fit.zarr")
    with pytest.raises(ValueError, match="already exists"):
        fitted({"soil": np.where(SOIL == "None", "a", SOIL)}, out="fit.zarr")


def test_odd_arguments_get_a_message():
    sigma = bm.kernel(ELEVATION, "exponential", range=1)
    for call in (
        lambda: fitted([[1, 2], [3]]),
        lambda: fitted(None).effects(["noise"]),
        lambda: bm.fit({"a": sigma, "a.sill": bm.identity(N)}, Y),
    ):
        with pytest.raises(bm.BlockMVNError):
            call()
