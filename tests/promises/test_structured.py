"""Factors that were stored by their structure open, and are reused, in every later release."""

import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import close, snapshot

import blockmvn as bm

HERE = Path(__file__).parent
KNOWN = SimpleNamespace(**runpy.run_path(str(HERE / "write_structured.py")))


@pytest.fixture(autouse=True)
def unpacked(in_own_folder):
    shutil.unpack_archive(HERE / "structured.zip", ".")


def test_the_same_calls_find_their_results_finished():
    before = snapshot(".")
    KNOWN.write(Path())
    assert snapshot(".") == before


@pytest.mark.parametrize("name", KNOWN.matrices())
def test_each_is_the_root_of_its_matrix(name):
    factor, matrix = bm.open_factor(name), KNOWN.matrices()[name]
    assert factor.lower.attrs["format"].endswith("format 2")
    assert factor.labels == matrix.labels
    close(factor.lower[:] @ factor.upper[:], matrix[:])
    close(factor.sample(2, seed=1), bm.simulate(matrix, 2, seed=1))
