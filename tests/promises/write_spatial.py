"""Writes results on grids and with `neighbors` into an archive. It is run only once."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

import blockmvn as bm

# Exact arithmetic alone, so that the inputs have the same bits, and hashes, on any machine.
POINTS = np.arange(420)[:, None] * [37, 101] % [211, 223] / 8
SITES, VALUES = np.arange(0, 420, 2)[20:], np.arange(190) % 7 / 4


def calls():
    """Each takes `out`."""
    scattered = bm.kernel(POINTS, "exponential", range=(6, 3), angle=30, nugget=0.125)
    repeated = bm.kernel(POINTS[np.arange(90) % 70], "exponential", range=6)
    plane = bm.kernel(bm.grid(range(70), range(65)), "exponential", range=(16, 8), angle=30)
    space = bm.kernel(bm.grid(range(6), range(5), range(4)), "matern", range=0.5, smoothness=1.25)

    def conditioned(sigma, out, **how):
        return bm.condition(sigma, SITES, VALUES, **how).sample(1, out, seed=1)

    return {
        "factor": lambda out: bm.cholesky(scattered, out, neighbors=3).sample(2, seed=1),
        "repeated": lambda out: bm.cholesky(repeated, out, neighbors=3).sample(2, seed=1),
        "plane": lambda out: bm.simulate(plane, 1, out, seed=1),
        "space": lambda out: bm.simulate(space, 2, out, seed=1),
        "kriged": lambda out: conditioned(plane, out),
        "nearby": lambda out: conditioned(scattered, out, neighbors=3),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        for name, call in calls().items():
            call(Path(temporary) / name)
        shutil.make_archive(str(Path(__file__).parent / "spatial"), "zip", temporary)
