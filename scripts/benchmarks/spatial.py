"""A million points: nearest neighbours beside GPBoost, and grids beside gaussianfft."""

from benchmarks.harness import installed, ratio

SCATTERED = """
import blockmvn as bm
points = np.random.default_rng(0).random(({d}, 2)) * [10.0, 9.4]
bm.kernel
"""
KERNEL = "sigma = bm.kernel(points, {model}, range=0.5, nugget=0.01)\n"
EXPONENTIAL, MATERN = '"exponential"', '"matern", smoothness=1.2'
DENSITY = """
factor = bm.cholesky(sigma, neighbors=60)
found.update(logdet=-2 * factor.logpdf(np.zeros(len(points))) - len(points) * np.log(2 * np.pi))
"""
GPBOOST = """
model = gpboost.GPModel(
    gp_coords=points, cov_function="exponential", gp_approx="vecchia", num_neighbors=60
)
half = model.neg_log_likelihood(cov_pars=np.array([0.01, 1, 0.5]), y=np.zeros(len(points)))
found.update(logdet=2 * half - len(points) * np.log(2 * np.pi))
"""
GRID = "import blockmvn as bm\nbm.kernel"
FIELD = "sigma = bm.kernel(bm.grid(*[np.arange({edge})] * {axes}), {model}, range={range})\n"
GAUSSIANFFT = """
variogram = gaussianfft.variogram("exponential", 90.0, 90.0)
x = [gaussianfft.simulate(variogram, 1000, 1.0, 1000, 1.0) for _ in range(20)]
"""
SITES = """
rng = np.random.default_rng(0)
sites, values = rng.choice(10**6, 5000, replace=False), rng.standard_normal(5000)
"""


def _simulate(n, more=""):
    call = f'x = bm.simulate(sigma, {n}, "x.zarr", seed=1, overwrite=True, {more})\n'
    return call + "found.update(x.attrs)"


def _scattered(d, memory):
    timed = KERNEL.format(model=EXPONENTIAL) + _simulate(10, f'neighbors=30, memory="{memory}"')
    return SCATTERED.format(d=d), timed


def neighbors(bench):
    setup = SCATTERED.format(d=100_000)
    ours = [(setup, KERNEL.format(model=model) + DENSITY) for model in (EXPONENTIAL, MATERN)]
    peers = [(setup + "import gpboost", GPBOOST)] * installed("gpboost")
    run, matern, *others = bench.beside(*ours, *peers)
    bench.row("100,000 points, factor and logpdf", run, f"log det {run.found['logdet']:.1f}")
    bench.row("the same, Matérn 1.2", matern, f"{ratio(matern, run)} of that")
    for peer in others:
        notes = (
            f"ours is {ratio(peer, run, '.1f')} times as fast; log det {peer.found['logdet']:.1f}"
        )
        bench.row("the same, GPBoost", peer, notes)
    few, many = bench.beside(*(_scattered(d, "800MiB") for d in (10**5, 10**6)))
    bench.row("100,000 points, 10 samples to Zarr", few)
    bench.row("a million", many, f"{ratio(many, few, '.1f')} times that")
    if bench.data:
        model = "--model exponential --range 0.5 --nugget 0.01 --columns longitude,latitude"
        dense, run = (
            bench.blockmvn(
                f"factor -o f.zarr {model} {more}", bench.data / "geo/california_housing.csv"
            )
            for more in ("", "--neighbors 30")
        )
        truth = (run.found["logdet"] - dense.found["logdet"]) / 2
        notes = f"KL {truth:.2f} by the dense log det; divergence {run.found['divergence']:.2f}"
        bench.row("California housing, neighbors=30", run, notes)


def ten_million(bench):
    run = bench.python(*_scattered(10**7, "1500MiB"))
    bench.row("ten million points, 10 samples", run, f"divergence {run.found['divergence']:.0f}")


def grids(bench):
    plane = {"edge": 1000, "axes": 2, "range": 30}
    ours = [
        (GRID, FIELD.format(model=model, **plane) + "x = bm.simulate(sigma, 20, seed=1)")
        for model in (EXPONENTIAL, MATERN)
    ]
    peers = [("import gaussianfft", GAUSSIANFFT)] * installed("gaussianfft")
    run, matern, *others = bench.beside(*ours, *peers)
    bench.row("20 fields of 1,000 × 1,000", run)
    bench.row("the same, Matérn 1.2", matern, f"{ratio(matern, run)} of that")
    for peer in others:
        bench.row("the same, gaussianfft", peer, f"ours is {ratio(peer, run)} times as fast")
    for cells in (10, 30):
        field = FIELD.format(model=EXPONENTIAL, edge=200, axes=3, range=cells)
        (run,) = bench.beside((GRID, field + _simulate(10, 'memory="1500MiB"')))
        notes = f"torus {run.found['embedding']}, error {run.found['error_bound']:.0e}"
        bench.row(f"10 fields of 200 × 200 × 200, range {cells}", run, notes)
    setup = GRID + SITES + FIELD.format(model=EXPONENTIAL, **plane)
    for more in ("", "neighbors=30"):
        given = f'given = bm.condition(sigma, sites, values, memory="1GiB", {more})\n'
        free, mean, run = bench.beside(
            (setup, _simulate(100, 'memory="1GiB"')),
            (setup, given + "given.mean"),
            (setup, given + 'given.sample(100, "x.zarr", seed=1, overwrite=True)'),
        )
        parts = f"the free fields ({free.seconds:.1f} s) and the mean ({mean.seconds:.1f} s)"
        free.times = tuple(map(sum, zip(free.times, mean.times, strict=True)))
        job = f"100 conditional fields given 5,000 sites, {more or 'exact'}"
        bench.row(job, run, f"{ratio(run, free)} of {parts}")
