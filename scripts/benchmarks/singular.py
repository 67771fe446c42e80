"""Singular and invalid matrices."""

RUN = "--memory 512MiB"

INVALID = """
import blockmvn as bm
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


def singular(bench):
    repair = "found['distance'] = bm.repair(r).distance"
    bench.row("repair, d = 184", bench.python(INVALID.format(d=184), repair))
    ours = bench.python(INVALID.format(d=60), repair)
    try:
        peer = bench.python(
            INVALID.format(d=60) + STATSMODELS,
            "found['distance'] = np.linalg.norm(corr_nearest(r) - r)",
        )
        distances = f"distances {ours.found['distance']:.6f} and {peer.found['distance']:.6f}"
        bench.row(
            "statsmodels corr_nearest, d = 60",
            peer,
            f"ours is {peer.seconds / ours.seconds:.0f} times as fast; {distances}",
        )
    except RuntimeError:
        print("| statsmodels corr_nearest | | | not installed |")
    if bench.data:
        run = bench.blockmvn("repair -o bccd16.zarr", bench.data / "higham/bccd16.mat")
        bench.row("repair bccd16, d = 3,250", run, f"distance {run.found['distance']:.6f}")
    bench.blockmvn("generate toeplitz 20000 -o sigma.zarr")
    definite = bench.blockmvn(f"factor sigma.zarr -o factor.zarr {RUN}")
    whole = (
        definite.seconds + bench.blockmvn(f"simulate factor.zarr -n 1000 -o x.zarr {RUN}").seconds
    )
    bench.remove("sigma.zarr", "factor.zarr", "x.zarr")
    bench.python("import blockmvn as bm", LOW_RANK)
    run = bench.blockmvn(f"simulate low.zarr -n 1000 -o x.zarr {RUN}")
    bench.row(
        f"simulate, d = 20,000, rank {run.found['rank']}",
        run,
        f"{run.seconds / whole:.2f} of the definite case",
    )
    bench.remove("low.zarr")
    bench.python("import blockmvn as bm", INDEFINITE)
    run = bench.blockmvn(f"repair invalid.zarr --method shrink -o repaired.zarr {RUN}")
    bench.row(
        "shrink, d = 20,000",
        run,
        f"{run.seconds / definite.seconds:.2f} factorizations; α = {run.found['alpha']:.4f}",
    )
