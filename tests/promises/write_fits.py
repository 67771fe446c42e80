"""Writes a fit, and a sample from it, into an archive. It is run only once."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

import blockmvn as bm

# Exact arithmetic alone, so that the inputs have the same bits, and hashes, on any machine.
POINTS = np.arange(60)[:, None] * [37, 101] % [61, 67] / 8
Y = np.abs(POINTS[:, 0] % 3 - 1.5) + np.abs(POINTS[:, 1] - 4) / 2 + np.arange(60) % 5 / 4
SOIL = ["clay", "sand", "sand"] * 20


def fitted(out):
    sigma = bm.kernel(POINTS, "exponential", range=(1, 1))
    return bm.fit({"field": sigma, "noise": bm.identity(60)}, Y, out, covariates={"soil": SOIL})


def sampled(fit):
    return fit.predict(POINTS[:5] + 0.25, covariates=SOIL[:5]).sample(3, seed=1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        np.save(Path(temporary) / "sample.npy", sampled(fitted(Path(temporary) / "fit")))
        shutil.make_archive(str(Path(__file__).parent / "fits"), "zip", temporary)
