"""The dense path beside dgemm, dask.array and SciPy."""

DASK = """
sigma = da.from_zarr("sigma.zarr", "data").rechunk({chunk})
lower = da.linalg.cholesky(sigma, lower=True)
z = da.random.default_rng(1).standard_normal((1000, len(sigma)), chunks=(1000, {chunk}))
(z @ lower.T).to_zarr("dask.zarr")
"""

SCIPY = """
sigma = np.load("sigma.npy")
upper = scipy.linalg.cholesky(sigma.T, overwrite_a=True, check_finite=False)
z = np.random.default_rng(1).standard_normal((1000, len(sigma)))
np.save("scipy.npy", z @ upper)
"""

TO_NPY = """
sigma = bm.open("sigma.zarr")
out = np.lib.format.open_memmap("sigma.npy", "w+", shape=sigma.shape)
for top in range(0, len(sigma), 1000):
    out[top : top + 1000] = sigma[top : top + 1000]
out.flush()
"""


def factor(bench, d, memory):
    bench.blockmvn(f"generate toeplitz {d} -o sigma.zarr --memory {memory}")
    line = f"factor sigma.zarr -o factor.zarr --memory {memory}"
    return bench.rated(f"factor, d = {d:,}", d**3 / 3, lambda: bench.blockmvn(line))


def main(bench):
    factor(bench, 20_000, "512MiB")
    bench.remove("factor.zarr")
    ours = bench.blockmvn("simulate sigma.zarr -n 1000 -o x.zarr --seed 1 --memory 512MiB")
    bench.row("simulate, d = 20,000", ours)
    for chunk in (1000, 2000, 4000):
        peer = bench.python("import dask.array as da", DASK.format(chunk=chunk))
        notes = (
            f"ours is {peer.seconds / ours.seconds:.2f} times as fast, "
            f"in {ours.mebibytes / peer.mebibytes:.0%} of the memory"
        )
        bench.row(f"dask.array, chunks of {chunk:,}", peer, notes)
        bench.remove("dask.zarr")


def scipy(bench):
    for d in (5000, 15_000):
        bench.blockmvn(f"generate toeplitz {d} -o sigma.zarr")
        bench.python("import blockmvn as bm", TO_NPY)
        peer = bench.row(f"SciPy, d = {d:,}", bench.python("import scipy.linalg", SCIPY))
        ours = bench.blockmvn("simulate sigma.zarr -n 1000 -o x.zarr --seed 1 --memory 512MiB")
        bench.row(f"simulate, d = {d:,}", ours, f"time ratio {ours.seconds / peer.seconds:.2f}")
        bench.remove("sigma.zarr", "sigma.npy", "x.zarr", "scipy.npy")


def huge(bench):
    factor(bench, 60_000, "2GiB")
    samples = bench.blockmvn("simulate factor.zarr -n 1000 -o x.zarr --seed 1 --memory 2GiB")
    bench.row("1,000 samples from it", samples)
