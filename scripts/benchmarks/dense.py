"""The dense path beside dgemm, dask.array and SciPy."""

from benchmarks.harness import ratio

SIMULATE = "simulate sigma.zarr -n 1000 -o x.zarr --seed 1 --memory 512MiB"

DASK = """
sigma = da.from_zarr("sigma.zarr", "data").rechunk({chunk})
lower = da.linalg.cholesky(sigma, lower=True)
z = da.random.default_rng(1).standard_normal((1000, len(sigma)), chunks=(1000, {chunk}))
(z @ lower.T).to_zarr("dask.zarr", overwrite=True)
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


def factor(bench, d=20_000, memory="512MiB", repeats=None):
    bench.scattered(d)
    line = f"factor sigma.zarr -o factor.zarr --memory {memory}"
    bench.rated(f"factor, d = {d:,}", d**3 / 3, line, repeats)


def schur(bench):
    bench.scattered(20_000)
    line = "schur sigma.zarr --leading 10000 -o out.zarr --memory 512MiB"
    bench.rated("schur at the middle", 7 / 3 * 10_000**3, line)


def main(bench):
    bench.scattered(20_000)
    chunks = (1000, 2000, 4000)
    peers = [("import dask.array as da", DASK.format(chunk=chunk)) for chunk in chunks]
    ours, *theirs = bench.beside(SIMULATE, *peers)
    bench.row("simulate, d = 20,000", ours)
    for chunk, peer in zip(chunks, theirs, strict=True):
        memory = ours.mebibytes / peer.mebibytes
        notes = f"ours is {ratio(peer, ours)} times as fast, in {memory:.0%} of the memory"
        bench.row(f"dask.array, chunks of {chunk:,}", peer, notes)


def scipy(bench):
    for d in (5000, 15_000):
        bench.scattered(d)
        bench.python("import blockmvn as bm", TO_NPY)
        ours, peer = bench.beside(SIMULATE, ("import scipy.linalg", SCIPY))
        bench.row(f"SciPy, d = {d:,}", peer)
        bench.row(f"simulate, d = {d:,}", ours, f"time ratio {ratio(ours, peer)}")


def huge(bench):
    factor(bench, 60_000, "2GiB", repeats=1)
    samples = bench.blockmvn("simulate factor.zarr -n 1000 -o x.zarr --seed 1 --memory 2GiB")
    bench.row("1,000 samples from it", samples)
