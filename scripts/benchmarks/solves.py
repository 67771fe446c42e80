"""What a stored factor is used for, at d = 20,000."""

from benchmarks.harness import ratio

D = 20_000
RUN = "--memory 512MiB"

READ_TWICE = """
buffer = bytearray(8_000_004)
for _ in range(2):
    for path in paths:
        with open(path, "rb", buffering=0) as file:
            file.readinto(buffer)
"""


def solves(bench):
    setup = "import blockmvn as bm"
    bench.scattered(D)
    bench.blockmvn(f"factor sigma.zarr -o factor.zarr {RUN}")
    for name, shape in (("whiten", (2000, D)), ("solve", (D, 2000))):
        bench.python(setup, f"bm.standard_normal(*{shape}, seed=1).save('data.zarr', tile=1000)")
        line = f"{name} factor.zarr data.zarr -o out.zarr {RUN}"
        bench.rated(f"{name}, 2,000 vectors", 2000 * D**2 * (1 if name == "whiten" else 2), line)
        bench.remove("data.zarr")
    paths = "import glob; paths = glob.glob('factor.zarr/data/c/*/*')"
    factor = f"{setup}; factor = bm.open_factor('factor.zarr', memory='400MiB')"
    reading, one = bench.beside((paths, READ_TWICE), (factor, f"factor.solve(np.ones({D}))"))
    bench.row("read the factor's files twice", reading)
    bench.row("solve, one vector", one, f"{ratio(one, reading)} times the reading")
    bench.scattered(D + 1000)  # the first points are the same
    more, again = bench.beside(
        f"factor sigma.zarr --extend factor.zarr -o out.zarr {RUN}",
        f"factor sigma.zarr -o out.zarr {RUN}",
    )
    bench.row("factor, d = 21,000", again)
    bench.row("extend by 1,000", more, f"{ratio(more, again)} of starting again")
