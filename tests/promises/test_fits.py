"""A stored fit opens and is reused, and a seed keeps the samples that are drawn from it."""

import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support import close, snapshot

from blockmvn.api.fitting import as_fit

HERE = Path(__file__).parent
KNOWN = SimpleNamespace(**runpy.run_path(str(HERE / "write_fits.py")))


def test_a_stored_fit():
    shutil.unpack_archive(HERE / "fits.zip", ".")
    before, reused = snapshot("."), KNOWN.fitted("fit")
    assert snapshot(".") == before
    assert reused.loglik == pytest.approx(KNOWN.fitted(None).loglik, abs=1e-6)
    for fit in (reused, as_fit("fit")):
        close(KNOWN.sampled(fit), np.load("sample.npy"), 1e-9)
