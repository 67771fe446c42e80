"""A finished result is still taken for the result of its call, whatever the code is called now."""

import runpy
import shutil
from pathlib import Path

from support import snapshot

HERE = Path(__file__).parent


def test_results_of_kernels_formulas_and_views_are_reused():
    shutil.unpack_archive(HERE / "identities.zip", ".")
    before = snapshot(".")
    runpy.run_path(str(HERE / "write_identities.py"))["write"](Path())
    assert snapshot(".") == before
