"""Writes results that keep a kernel's points into an archive. It is run only once."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import blockmvn as bm

# Exact arithmetic alone, so that the inputs have the same bits, and hashes, on any machine.
SITES = pd.DataFrame(np.arange(9)[:, None] * [3, 5] % [7, 11] / 4, columns=["east", "north"])
SIGMA = bm.kernel(SITES, "exponential", range=2, nugget=0.125)


def write(folder):
    bm.cholesky(SIGMA, folder / "factor").sample(3, folder / "samples", seed=1, df=4)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        write(Path(temporary))
        shutil.make_archive(str(Path(__file__).parent / "places"), "zip", temporary)
