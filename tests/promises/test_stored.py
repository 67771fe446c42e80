"""What a release stored opens, whole, in every later one."""

import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support import close

import blockmvn as bm
from blockmvn.storage.result import FORMAT

HERE = Path(__file__).parent
KNOWN = SimpleNamespace(**runpy.run_path(str(HERE / "write_results.py")))


@pytest.fixture(autouse=True, params=range(1, FORMAT + 1))
def unpacked(request, in_own_folder):
    shutil.unpack_archive(HERE / f"format-{request.param}.zip", ".")


def test_every_chunk_is_intact():
    assert [bm.verify(path).ok for path in Path().iterdir()] == [True] * 11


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


def test_arrays_and_the_random_stream():
    z, sigma = bm.standard_normal(4, KNOWN.D, seed=7)[:], KNOWN.SIGMA
    assert bm.open("matrix").labels == bm.open("samples").labels == KNOWN.NAMES
    assert bm.open("samples").attrs["seed"] == 7
    close(bm.open("matrix"), sigma, 1e-15)
    close(bm.open("samples"), KNOWN.POINTS + z @ np.linalg.cholesky(sigma).T)
    close(bm.open("vector"), np.linalg.norm(z, axis=1))
    close(bm.open("block_ldl", name="multiplier"), sigma[5:, :5] @ np.linalg.inv(sigma[:5, :5]))
    assert bm.open("repair").attrs["alpha"] == pytest.approx(0.5)


def test_a_low_rank_tile_is_laid_out_as_the_docs_say():
    factor, data = bm.open_factor("low-rank"), Path("low-rank/tiles/c/1/0").read_bytes()
    rank, values = int.from_bytes(data[:8], "little", signed=True), np.frombuffer(data[8:-4], "<f8")
    u, v = values[: 12 * rank].reshape(12, rank), values[12 * rank :].reshape(rank, 12)
    close(u @ v, factor.lower[factor.permutation[12:24], :12])
