"""Margins and latent correlations at d = 20,000."""

RUN = "--memory 512MiB"

# Binary variables with these probabilities can reach correlations up to 0.11 at the least.
INPUTS = """
np.save("p.npy", np.random.default_rng(0).uniform(0.1, 0.9, 20_000))
bm.toeplitz(np.r_[1, np.linspace(0.1, 0, 19_999)]).save("target.zarr")
"""


def margins(bench):
    bench.blockmvn("generate toeplitz 20000 -o sigma.zarr")
    factor = bench.blockmvn(f"factor sigma.zarr -o factor.zarr {RUN}")
    bench.remove("sigma.zarr")
    bench.python("import blockmvn as bm", INPUTS)
    line = f"simulate factor.zarr -n 1000 -o x.zarr --seed 1 {RUN}"
    plain = bench.row("1,000 samples from a stored factor", bench.blockmvn(line))
    for margin in ("lognorm(1)", "bernoulli(p.npy)"):
        bench.remove("x.zarr")
        run = bench.blockmvn(line, "--margins", margin)
        bench.row(
            f"the same with {margin}",
            run,
            f"{run.seconds / plain.seconds - 1:+.0%}, loading scipy.stats included",
        )
    bench.remove("factor.zarr")
    run = bench.blockmvn(
        f"latent-correlation target.zarr --margins bernoulli(p.npy) -o latent.zarr {RUN}"
    )
    bench.row(
        "latent correlation, 20,000 probabilities",
        run,
        f"{run.seconds / factor.seconds:.2f} factorizations",
    )
