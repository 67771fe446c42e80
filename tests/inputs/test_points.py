import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from support import close

import blockmvn as bm

POINTS = np.array([[1, 2, 3], [4, 6, 5.5]])


@pytest.mark.parametrize("names", ["id x y", "x y zinc", "Lon Lat elev", "site_id a b"])
def test_columns_that_may_be_no_coordinates_are_named_until_they_are_picked(names):
    table = pd.DataFrame(POINTS, columns=names.split())
    with pytest.warns(bm.BlockMVNWarning, match="counts as a coordinate"):
        bm.kernel(table, "exponential", range=1)
    picked = bm.open(table, columns=names.split())
    close(bm.kernel(picked, "exponential", range=1), np.exp(-cdist(POINTS, POINTS)))


@pytest.mark.parametrize("names", ["x y z", "age height weight", "x1 x2 x3"])
def test_coordinates_and_features_pass_in_silence(names):
    table = pd.DataFrame(POINTS, columns=names.split())
    close(bm.kernel(table, "exponential", range=1), np.exp(-cdist(POINTS, POINTS)))


def test_latitude_before_longitude_is_refused():
    table = pd.DataFrame({"lat": [48.9, 52.5], "lon": [2.4, 13.4]})
    with pytest.raises(ValueError, match="longitude, then latitude"):
        bm.kernel(table, "exponential", range=500, metric="haversine")
