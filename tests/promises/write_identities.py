"""Results of inputs that are known by a tag, not by their entries. A release wrote the archive."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import blockmvn as bm

# Exact arithmetic alone, so that the inputs have the same bits, and hashes, on any machine.
POINTS = np.column_stack([np.arange(6) * 5 % 6 / 4, np.arange(6) / 8])
ROW = np.ldexp(1.0, -np.arange(6))
SD = 1 + np.arange(6) / 4
SQUARE = np.ldexp(1.0, -np.abs(np.subtract.outer(np.arange(6), np.arange(6))))
NAMES = list("abcdef")


def inputs(folder):
    """One of each source, and of each view that a user can make."""
    (folder / "half.txt").write_bytes(b".5\n.25 .5\n")
    frame = pd.DataFrame(SQUARE, NAMES, NAMES)
    exponential = bm.kernel(POINTS, "exponential", range=2)
    return {
        "kernel": exponential,
        "matern": bm.kernel(
            POINTS, "matern", range=0.5, sill=2, nugget=0.25, smoothness=1.5, metric="cityblock"
        ),
        "toeplitz": bm.toeplitz(ROW),
        "scaled": bm.from_correlation(SQUARE, SD),
        "scaled kernel": bm.from_correlation(exponential, SD),
        "scaled toeplitz": bm.from_correlation(bm.toeplitz(ROW), SD),
        "triangle": bm.open(np.tril(SQUARE), triangle="lower"),
        "unit triangle": bm.open(folder / "half.txt", diagonal="unit"),
        "rows in another order": frame.iloc[[2, 0, 1, 5, 3, 4]],
    }


def write(folder):
    for name, sigma in inputs(folder).items():
        bm.simulate(sigma, 2, folder / name, seed=1, factor=folder / f"factor of {name}")
    factor = bm.open_factor(folder / "factor of toeplitz")
    for dtype in ("float64", "complex128"):
        factor.correlate(bm.standard_normal(3, 6, seed=2, dtype=dtype), folder / f"normals {dtype}")
    factor.solve(POINTS, folder / "transposed")
    factor.upper.save(folder / "upper")
    for name, sigma in inputs(folder).items():
        for columns in ([0, 1], [2, 0]):
            bm.open(sigma, columns=columns).save(folder / f"columns {columns[0]} of {name}")
    target = bm.toeplitz(ROW)
    bm.latent_correlation(target, "uniform", folder / "latent", kind="kendall")
    bm.iman_conover(bm.standard_normal(9, 6, seed=3), target, folder / "reordered", seed=4)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        write(Path(temporary))
        shutil.make_archive(str(Path(__file__).parent / "identities"), "zip", temporary)
