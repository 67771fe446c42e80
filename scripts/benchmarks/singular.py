"""Singular and invalid matrices."""

from benchmarks.harness import ratio

RUN = "--memory 512MiB"

INVALID = """
import blockmvn as bm
bm.repair  # the first name imports the package, and no contender is timed for its imports
rng = np.random.default_rng(0)
noise = np.triu(rng.normal(0, 0.1, ({d}, {d})), 1)
r = np.clip(np.corrcoef(rng.standard_normal(({d}, 30))) + noise + noise.T, -1, 1)
r = (r + r.T) / 2
np.fill_diagonal(r, 1)
"""

STATSMODELS = """
import warnings
from statsmodels.stats.correlation_tools import corr_nearest
warnings.simplefilter("ignore")
"""

LOW_RANK = "bm.covariance(bm.standard_normal(501, 20_000, seed=1), 'low.zarr')"
INDEFINITE = "bm.toeplitz(np.r_[1, 0.9 * np.linspace(1, 0, 19_999) ** 0.5]).save('invalid.zarr')"


def nearest(bench):
    repair = "found['distance'] = bm.repair(r).distance"
    bench.row("repair, d = 184", *bench.beside((INVALID.format(d=184), repair)))
    setup, theirs = INVALID.format(d=60), "found['distance'] = np.linalg.norm(corr_nearest(r) - r)"
    try:
        ours, peer = bench.beside((setup, repair), (setup + STATSMODELS, theirs))
        distances = f"distances {ours.found['distance']:.6f} and {peer.found['distance']:.6f}"
        notes = f"ours is {ratio(peer, ours, '.0f')} times as fast; {distances}"
        bench.row("statsmodels corr_nearest, d = 60", peer, notes)
    except RuntimeError:
        print("| statsmodels corr_nearest | | | not installed |")
    if bench.data:
        path = bench.data / "higham/bccd16.mat"
        (run,) = bench.beside(lambda: bench.blockmvn("repair -o bccd16.zarr", path))
        bench.row("repair bccd16, d = 3,250", run, f"distance {run.found['distance']:.6f}")


def singular(bench):
    bench.scattered(20_000)
    bench.python("import blockmvn as bm", LOW_RANK)
    whole, run = bench.beside(
        *(f"simulate {name}.zarr -n 1000 -o x.zarr {RUN}" for name in ("sigma", "low"))
    )
    notes = f"{ratio(run, whole)} of the definite case"
    bench.row(f"simulate, d = 20,000, rank {run.found['rank']}", run, notes)
    bench.remove("low.zarr")
    bench.python("import blockmvn as bm", INDEFINITE)
    factor, run = bench.beside(
        f"factor sigma.zarr -o out.zarr {RUN}",
        f"repair invalid.zarr --method shrink -o out.zarr {RUN}",
    )
    notes = f"{ratio(run, factor)} factorizations; α = {run.found['alpha']:.4f}"
    bench.row("shrink, d = 20,000", run, notes)
