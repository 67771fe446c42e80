import numpy as np
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from support import close, countdown

import blockmvn as bm


def philox(counter, key):
    """Philox4x64-10 (Salmon et al. 2011), in plain integers."""
    mask = 2**64 - 1
    c, k = list(counter), [key & mask, key >> 64]
    for _ in range(10):
        a, b = 0xD2E7470EE14C6C93 * c[0], 0xCA5A826395121157 * c[2]
        c = [(b >> 64) ^ c[1] ^ k[0], b & mask, (a >> 64) ^ c[3] ^ k[1], a & mask]
        k = [(k[0] + 0x9E3779B97F4A7C15) & mask, (k[1] + 0xBB67AE8584CAA73B) & mask]
    return c


@given(st.integers(0, 2**128 - 1), st.integers(0, 10**12), st.integers(0, 10**6))
def test_the_stream_is_the_one_in_the_docs(seed, row, col):
    word = philox([4 * row + col % 16 // 4 + 1, col // 16, 0, 0], seed)[col % 4]
    expected = scipy.stats.norm.ppf(((word >> 12) + 0.5) / 2**52)
    assert bm.standard_normal(row + 1, col + 1, seed=seed)[row, col] == expected


@given(st.integers(0, 40), st.integers(1, 40), st.integers(0, 40), st.integers(1, 40))
def test_any_rectangle_is_a_part_of_the_same_table(top, height, left, width):
    part = bm.standard_normal(top + height, left + width, seed=5)[top:, left:]
    whole = bm.standard_normal(80, 80, seed=5)[:]
    assert np.array_equal(part, whole[top : top + height, left : left + width])


def test_normals_are_normal_and_uncorrelated():
    z = bm.standard_normal(20_000, 40, seed=1)[:]
    assert scipy.stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    close(np.corrcoef(np.c_[z[1:], z[:-1]].T), np.eye(80), 5 / np.sqrt(20_000))


def test_a_sample_is_its_correlated_normals_and_grows_by_rows():
    factor = bm.cholesky(countdown(70), tile=8)
    x = factor.sample(9000, seed=3)
    assert np.array_equal(x, factor.correlate(bm.standard_normal(9000, 70, seed=3)))
    close(factor.sample(5, seed=3), x[:5])
    close(factor.sample(7, seed=3, start=8190), x[8190:8197])
    close(bm.simulate(countdown(70), 9000, seed=3, tile=33), x)
    assert not np.array_equal(factor.sample(2), factor.sample(2))
