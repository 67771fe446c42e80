import pickle

import numpy as np
import pandas as pd
import pytest
from support import close

import blockmvn as bm

NAMES = ["bonds", "stocks", "gold"]
CORRELATION = pd.DataFrame([[1, 0.3, 0], [0.3, 1, 0.2], [0, 0.2, 1]], NAMES, NAMES)
SD = pd.Series({"stocks": 2.0, "gold": 3.0, "bonds": 1.0})


@pytest.mark.parametrize(
    "make",
    [
        lambda: bm.repair(CORRELATION).matrix,
        lambda: bm.latent_correlation(CORRELATION, "expon"),
        lambda: bm.covariance(bm.simulate(CORRELATION, 50, seed=1), correlation=True),
    ],
)
def test_a_result_in_memory_is_matched_by_name_in_the_next_call(make):
    result = make()
    assert result.labels == NAMES
    close(bm.from_correlation(result, SD)[:].diagonal(), [1, 4, 9])


def test_a_vector_in_memory_is_matched_by_name():
    x = bm.cholesky(CORRELATION).solve(SD)
    backwards = CORRELATION.iloc[::-1, ::-1]
    close(bm.cholesky(backwards).solve(x), np.linalg.solve(CORRELATION, x)[::-1])


def test_what_is_made_from_a_result_has_no_labels_to_mislead():
    result = bm.repair(CORRELATION).matrix
    for plain in (
        result[::-1, ::-1],
        2 * result,
        result @ result,
        pickle.loads(pickle.dumps(result)),
    ):
        assert type(plain) is np.ndarray
    for other in (result.T, result.copy(), np.roll(result, 1, (0, 1))):
        assert bm.open(other).labels is None
    assert type(result.sum()) is type(result.max()) is type(result[0, 0]) is np.float64
    assert repr(result) == repr(np.array(result))
