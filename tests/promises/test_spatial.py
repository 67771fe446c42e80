"""Results on grids and with `neighbors` open and are reused, and their seeds keep their samples."""

import runpy
import shutil
from pathlib import Path

import pytest
from support import close, snapshot

HERE = Path(__file__).parent
CALLS = runpy.run_path(str(HERE / "write_spatial.py"))["calls"]()


@pytest.mark.filterwarnings("ignore:.*is singular:blockmvn.errors.BlockMVNWarning")
@pytest.mark.parametrize("name", CALLS)
def test_what_was_stored_is_what_the_same_call_gives(name):
    shutil.unpack_archive(HERE / "spatial.zip", ".")
    before = snapshot(".")
    close(CALLS[name](name), CALLS[name](None), 1e-9)
    assert snapshot(".") == before
