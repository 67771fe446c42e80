"""What a stored factor is used for, at d = 20,000."""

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
    setup = f"import blockmvn as bm; row = np.arange({D + 1000}, 0, -1)"
    bench.python(setup, f"bm.toeplitz(row[:{D}]).save('sigma.zarr')")
    bench.blockmvn(f"factor sigma.zarr -o factor.zarr {RUN}")
    for name, shape in (("whiten", (2000, D)), ("solve", (D, 2000))):
        bench.python(setup, f"bm.standard_normal(*{shape}, seed=1).save('data.zarr', tile=1000)")
        line = f"{name} factor.zarr data.zarr -o out.zarr {RUN}"
        operations = 2000 * D**2 * (1 if name == "whiten" else 2)
        bench.rated(f"{name}, 2,000 vectors", operations, lambda line=line: bench.blockmvn(line))
        bench.remove("data.zarr", "out.zarr")
    paths = "import glob; paths = glob.glob('factor.zarr/data/c/*/*')"
    bench.python(paths, READ_TWICE)
    reading = bench.row("read the factor's files twice", bench.python(paths, READ_TWICE))
    factor = f"{setup}; factor = bm.open_factor('factor.zarr', memory='400MiB')"
    one = bench.python(factor, f"factor.solve(np.ones({D}))")
    bench.row("solve, one vector", one, f"{one.seconds / reading.seconds:.2f} times the reading")
    line = f"schur sigma.zarr --leading {D // 2} -o out.zarr {RUN}"
    bench.rated("schur at the middle", 7 / 3 * (D // 2) ** 3, lambda: bench.blockmvn(line))
    bench.remove("sigma.zarr", "out.zarr")
    bench.python(setup, "bm.toeplitz(row).save('larger.zarr')")
    more = bench.blockmvn(f"factor larger.zarr --extend factor.zarr -o more.zarr {RUN}")
    again = bench.row(
        "factor, d = 21,000", bench.blockmvn(f"factor larger.zarr -o again.zarr {RUN}")
    )
    bench.row("extend by 1,000", more, f"{more.seconds / again.seconds:.2f} of starting again")
