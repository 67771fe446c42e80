"""What a release stored opens, whole, in every later one."""

import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import multivariate_normal
from support import close, snapshot

import blockmvn as bm
from blockmvn.storage.result import FORMAT

HERE = Path(__file__).parent
KNOWN = SimpleNamespace(**runpy.run_path(str(HERE / "write_results.py")))


@pytest.fixture(autouse=True, params=range(1, FORMAT + 1))
def unpacked(request, in_own_folder):
    shutil.unpack_archive(HERE / f"format-{request.param}.zip", ".")


def test_every_chunk_is_intact():
    assert [bm.verify(path).ok for path in Path().iterdir() if path.is_dir()] == [True] * 25


def test_the_same_calls_find_their_results_finished():
    before = snapshot(".")
    KNOWN.write(Path())
    assert snapshot(".") == before


@pytest.mark.parametrize("suffix", KNOWN.EXPORTS)
def test_exported_files(suffix):
    matrix = bm.open(f"export.{suffix}")
    assert np.array_equal(matrix, KNOWN.SIGMA)
    assert matrix.labels == (None if suffix == "npy" else KNOWN.NAMES)


def test_factors():
    for name, sigma, tolerance in [
        ("dense", KNOWN.SIGMA, 1e-14),
        ("banded", KNOWN.BANDED, 1e-14),
        ("float32", KNOWN.SIGMA + 0.5 * np.eye(KNOWN.D), 1e-6),
        ("complex", KNOWN.COMPLEX, 1e-14),
        ("low-rank", KNOWN.SIGMA, 1e-10),
        ("singular", KNOWN.SINGULAR, 1e-14),
    ]:
        factor = bm.open_factor(name)
        close(factor.lower[:] @ factor.upper[:], sigma, tolerance)
        assert factor.logdet == pytest.approx(
            -np.inf if name == "singular" else np.linalg.slogdet(sigma)[1], rel=1e-5
        )
        assert factor.sample(2).shape == (2, KNOWN.D)
    assert bm.open_factor("low-rank").labels == KNOWN.NAMES
    assert bm.open_factor("float32").jitter == 0.5


def test_arrays():
    z, sigma, b = bm.standard_normal(4, KNOWN.D, seed=7)[:], KNOWN.SIGMA, KNOWN.POINTS
    lower, inverse = np.linalg.cholesky(sigma), np.linalg.inv(sigma)
    x = b + z @ lower.T
    for name, expected in {
        "matrix": sigma,
        "samples": x,
        "margins": np.exp(x - b),
        "whiten": z,
        "mahalanobis": np.linalg.norm(z, axis=1),
        "logpdf": multivariate_normal(b, sigma).logpdf(x),
        "correlate": lower @ b,
        "solve": inverse @ b,
        "solve_triangular": np.linalg.solve(lower, b),
        "inverse": inverse,
        "schur": np.linalg.inv(inverse[5:, 5:]),
        "condition": np.column_stack([2 * sigma[0, 1:], 1 - sigma[0, 1:] ** 2]),
        "covariance": np.cov(KNOWN.BANDED[:, :3].T),
        "latent_correlation": np.sin(np.pi / 2 * np.array(KNOWN.PAIR)),
    }.items():
        close(bm.open(name), expected)
    close(bm.open("block_ldl", name="multiplier"), sigma[5:, :5] @ np.linalg.inv(sigma[:5, :5]))
    assert bm.open("matrix").labels == bm.open("samples").labels == KNOWN.NAMES
    assert bm.open("samples").attrs["seed"] == 7
    assert bm.open("repair").attrs["alpha"] == pytest.approx(0.5)


def test_every_random_stream_gives_what_it_gave():
    close(bm.simulate(KNOWN.SIGMA, 4, seed=7, df=5), bm.open("t"))
    close(bm.simulate(KNOWN.COMPLEX, 4, seed=7), bm.open("complex-samples"))
    close(bm.iman_conover(KNOWN.DESIGN, KNOWN.PAIR, seed=7), bm.open("iman_conover"))


def test_a_low_rank_tile_is_laid_out_as_the_docs_say():
    factor, data = bm.open_factor("low-rank"), Path("low-rank/tiles/c/1/0").read_bytes()
    rank, values = int.from_bytes(data[:8], "little", signed=True), np.frombuffer(data[8:-4], "<f8")
    u, v = values[: 12 * rank].reshape(12, rank), values[12 * rank :].reshape(rank, 12)
    close(u @ v, factor.lower[factor.permutation[12:24], :12])
