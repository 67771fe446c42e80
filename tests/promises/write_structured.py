"""Writes a factor of each structure, which takes format 2, into an archive. It is run only once."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse

import blockmvn as bm

# Exact arithmetic alone, so that the inputs have the same bits, and hashes, on any machine.
ROW = np.ldexp(1.0, -np.arange(6))
SMALL = np.array([[4.0, 1, 0.5], [1, 3, 1], [0.5, 1, 2]])
LOADINGS = np.arange(140.0).reshape(70, 2) % 7 / 4
ORDER = np.arange(1200) * 601 % 1200
CHAIN = sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (1200, 1200), "csr")[ORDER][:, ORDER]


def matrices():
    series, small = bm.toeplitz(ROW), bm.open(SMALL)
    return {
        "diagonal": bm.diagonal(ROW),
        "factor-model": bm.low_rank(LOADINGS, [1, 2]) + 0.5 * bm.identity(70),
        "kronecker": bm.kronecker(2 * small + bm.identity(["a", "b", "c"]), series),
        "blocks": bm.block_diagonal(bm.from_correlation(series, ROW), (small * small).take([2, 0])),
        "precision": bm.from_precision(SMALL),
        "reordered": bm.from_precision(CHAIN),
    }


def write(folder):
    """The same calls also show that a later version takes these results for finished."""
    for name, matrix in matrices().items():
        bm.cholesky(matrix, folder / name)
    bm.eigen(SMALL, 2, folder / "eigen")
    bm.open(SMALL).multiply(ROW[:3], folder / "multiply")
    bm.covariance(LOADINGS, folder / "shrunk", shrinkage="oas")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        write(Path(temporary))
        shutil.make_archive(str(Path(__file__).parent / "structured"), "zip", temporary)
