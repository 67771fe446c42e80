"""Zero tiles, single precision and low-rank tiles, beside our own dense path."""

RUN = "--memory 512MiB"
MODEL = "--model exponential --range 0.5 --nugget 0.01"

# Uniform over the extent of California, in degrees.
POINTS = "np.save('points.npy', np.random.default_rng(0).random(({}, 2)) * [10.0, 9.4])"
PROBES = """
sigma = bm.kernel("points.npy", "exponential", range=0.5, nugget=0.01)
found.update(vars(bm.verify("factor.zarr", sigma, memory="2GiB")))
"""


def _factor(bench, *arguments):
    bench.remove("factor.zarr")
    return bench.blockmvn(f"factor -o factor.zarr {RUN} {arguments[0]}", *arguments[1:])


def structure(bench):
    if bench.data:
        housing = f"{MODEL} --columns longitude,latitude", bench.data / "geo/california_housing.csv"
        dense = bench.row("California, d = 20,640, dense", _factor(bench, *housing))
        size = bench.size("factor.zarr")
        run = _factor(bench, *housing, "--tolerance", "1e-8")
        bench.row(
            "the same, tolerance 1e-8",
            run,
            f"{dense.seconds / run.seconds:.1f} times as fast; "
            f"{bench.size('factor.zarr') / size:.0%} of the size; "
            f"log det {run.found['logdet']:.4f} beside {dense.found['logdet']:.4f}",
        )
    # A sample covariance of 3,000 rows, made definite by jitter, has no tile of low rank.
    bench.python(
        "import blockmvn as bm",
        "bm.covariance(bm.standard_normal(3000, 15_439, seed=1), 'sigma.zarr')",
    )
    dense = bench.row("no structure, d = 15,439, dense", _factor(bench, "sigma.zarr --jitter 1"))
    run = _factor(bench, "sigma.zarr --jitter 1 --tolerance 1e-8")
    bench.row(
        "the same, tolerance 1e-8",
        run,
        f"{run.seconds / dense.seconds:.2f} of that; log det differs by "
        f"{abs(run.found['logdet'] - dense.found['logdet']):.0e}",
    )
    if bench.data:
        run = _factor(bench, "", bench.data / "mtx/bcsstk25.mtx.gz")
        bench.row(
            "bcsstk25, d = 15,439",
            run,
            f"{dense.seconds / run.seconds:.1f} times as fast as dense; log det "
            f"{run.found['logdet']:.4f}",
        )
    bench.blockmvn("generate toeplitz 20000 -o sigma.zarr --overwrite")
    dense = bench.row("d = 20,000, float64", _factor(bench, "sigma.zarr"))
    run = _factor(bench, "sigma.zarr --dtype float32")
    bench.row("the same, float32", run, f"{dense.seconds / run.seconds:.2f} times as fast")


def scattered(bench):
    rate = bench.dgemm()
    for d in (5000, 20_000, 100_000):
        bench.remove("factor.zarr", "x.zarr")
        bench.python("", POINTS.format(d))
        run = bench.blockmvn(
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
