"""Zero tiles, single precision and low-rank tiles, beside our own dense path."""

from functools import partial

from benchmarks.harness import DGEMM_OPERATIONS, ratio

RUN = "--memory 512MiB"
MODEL = "--model exponential --range 0.5 --nugget 0.01"

# Uniform over the extent of California, in degrees.
POINTS = "np.save('points.npy', np.random.default_rng(0).random(({}, 2)) * [10.0, 9.4])"
PROBES = """
sigma = bm.kernel("points.npy", "exponential", range=0.5, nugget=0.01)
found.update(vars(bm.verify("factor.zarr", sigma, memory="2GiB")))
"""


def _factor(bench, line, *more, out="factor.zarr"):
    return partial(bench.blockmvn, f"factor -o {out} {RUN} {line}", *more)


def structure(bench):
    if bench.data:
        housing = f"{MODEL} --columns longitude,latitude", bench.data / "geo/california_housing.csv"
        dense, run = bench.beside(
            _factor(bench, *housing, out="dense.zarr"),
            _factor(bench, *housing, "--tolerance", "1e-8"),
        )
        bench.row("California, d = 20,640, dense", dense)
        bench.row(
            "the same, tolerance 1e-8",
            run,
            f"{ratio(dense, run, '.1f')} times as fast; "
            f"{bench.size('factor.zarr') / bench.size('dense.zarr'):.0%} of the size; "
            f"log det {run.found['logdet']:.4f} beside {dense.found['logdet']:.4f}",
        )
    # A sample covariance of 3,000 rows, made definite by jitter, has no tile of low rank.
    bench.python(
        "import blockmvn as bm",
        "bm.covariance(bm.standard_normal(3000, 15_439, seed=1), 'sigma.zarr')",
    )
    dense, run, *banded = bench.beside(
        _factor(bench, "sigma.zarr --jitter 1"),
        _factor(bench, "sigma.zarr --jitter 1 --tolerance 1e-8"),
        *([_factor(bench, "", bench.data / "mtx/bcsstk25.mtx.gz")] if bench.data else []),
    )
    bench.row("no structure, d = 15,439, dense", dense)
    gap = abs(run.found["logdet"] - dense.found["logdet"])
    notes = f"{ratio(run, dense)} of that; log det differs by {gap:.0e}"
    bench.row("the same, tolerance 1e-8", run, notes)
    for run in banded:
        notes = f"{ratio(dense, run, '.1f')} times as fast; log det {run.found['logdet']:.4f}"
        bench.row("bcsstk25, d = 15,439", run, notes)
    bench.scattered(20_000)
    dense, run = bench.beside(*(_factor(bench, f"sigma.zarr --dtype float{n}") for n in (64, 32)))
    bench.row("d = 20,000, float64", dense)
    bench.row("the same, float32", run, f"{ratio(dense, run)} times as fast")


def scattered(bench):
    rate = DGEMM_OPERATIONS / bench.dgemm().seconds
    for d in (5000, 20_000, 100_000):
        bench.python("", POINTS.format(d))
        (run,) = bench.beside(
            f"simulate points.npy {MODEL} --tolerance 1e-6 -n 100 -o x.zarr --factor factor.zarr "
            "--memory 2GiB"
        )
        predicted = (d**3 / 3 + 100 * d**2) / rate
        bench.row(
            f"{d:,} scattered points, tolerance 1e-6, 100 samples",
            run,
            f"{predicted / run.seconds:.1f} times as fast as {predicted:.0f} s predicted for "
            f"dense; {bench.size('factor.zarr') / 1e9:.2f} GB",
        )
    run = bench.python("import blockmvn as bm", PROBES)
    found = run.found
    bench.row(
        "verify it",
        run,
        f"residual {found['residual']:.1e} of {found['allowed']:.1e} allowed; largest error "
        f"{found['error']:.1e}; {len(found['problems'])} problems",
    )
