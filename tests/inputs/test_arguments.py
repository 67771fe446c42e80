import gc
import os

import numpy as np
import pandas as pd
import pytest
from support import close, countdown

import blockmvn as bm

SIGMA = pd.DataFrame(countdown(3) + np.diag([1, 2, 3]), list("abc"), list("abc"))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"sigma": np.ones((2, 3))}, "not square"),
        ({"sigma": np.ones((0, 0))}, "empty"),
        ({"sigma": np.ones((2, 2, 2))}, "shape"),
        ({"sigma": [[1, 2], [3]]}, "rows differ"),
        ({"sigma": [["a"]]}, "numbers"),
        ({"sigma": None}, "path or an array"),
        ({"sigma": "nowhere.zarr"}, "does not exist"),
        ({"sigma": SIGMA.rename(columns={"a": "b"})}, "more than once"),
        ({"sigma": SIGMA.rename(index={"a": "z"})}, "do not match"),
        ({"mean": [1, 2]}, "length 2, but 3"),
        ({"mean": [1, np.nan, 2]}, "NaN at position 1"),
        ({"mean": pd.Series([1, 2, 3], list("abz"))}, 'lack "c"'),
        ({"n": -1}, "n must be"),
        ({"n": 2.5}, "whole number"),
        ({"seed": -1}, "seed must be"),
        ({"tile": 0}, "tile must be"),
        ({"memroy": 1}, "Did you mean memory"),
    ],
)
def test_a_wrong_argument_is_one_clear_error(wrong, message):
    with pytest.raises(bm.BlockMVNError, match=message) as caught:
        bm.simulate(**{"sigma": SIGMA, "n": 2, "out": "x.zarr", **wrong})
    assert isinstance(caught.value, ValueError)
    assert os.listdir() == []


def test_labelled_inputs_are_matched_by_name():
    factor = bm.cholesky(SIGMA.loc[["c", "a", "b"]])
    z = pd.DataFrame([[1.0, 2, 3], [4, 5, 6]], columns=list("bca"))
    mean = pd.Series([30, 10, 20], list("cab"))
    expected = [10, 20, 30] + z[list("abc")].to_numpy() @ np.linalg.cholesky(SIGMA).T
    close(factor.correlate(z, mean=mean), expected)
    close(factor.correlate(z.iloc[0], mean=mean), expected[0])


def test_no_samples_is_an_empty_table():
    assert bm.simulate(SIGMA, 0).shape == bm.simulate(SIGMA, 0, "x.zarr")[:].shape == (0, 3)


def test_a_factor_in_scratch_lasts_as_long_as_it_is_used():
    lower = bm.cholesky(countdown(1000), memory="6MiB", scratch="scratch", tile=100).lower
    gc.collect()
    assert os.listdir("scratch")
    close(lower, np.linalg.cholesky(countdown(1000)))
    del lower
    gc.collect()
    assert not os.listdir("scratch")
