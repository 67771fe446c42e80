"""Margins and latent correlations at d = 20,000."""

from benchmarks.harness import ratio

RUN = "--memory 512MiB"

# Binary variables with these probabilities can reach correlations up to 0.11 at the least.
INPUTS = """
np.save("p.npy", np.random.default_rng(0).uniform(0.1, 0.9, 20_000))
bm.toeplitz(np.r_[1, np.linspace(0.1, 0, 19_999)]).save("target.zarr")
"""


def margins(bench):
    bench.scattered(20_000)
    bench.python("import blockmvn as bm", INPUTS)
    factor, run = bench.beside(
        f"factor sigma.zarr -o factor.zarr {RUN}",
        f"latent-correlation target.zarr --margins bernoulli(p.npy) -o latent.zarr {RUN}",
    )
    notes = f"{ratio(run, factor)} factorizations"
    bench.row("latent correlation, 20,000 probabilities", run, notes)
    line = f"simulate factor.zarr -n 1000 -o x.zarr --seed 1 {RUN}"
    shapes = "lognorm(1)", "bernoulli(p.npy)"
    plain, *runs = bench.beside(line, *(f"{line} --margins {margin}" for margin in shapes))
    bench.row("1,000 samples from a stored factor", plain)
    for margin, run in zip(shapes, runs, strict=True):
        notes = f"{ratio(run, plain)} of that, loading scipy.stats included"
        bench.row(f"the same with {margin}", run, notes)
