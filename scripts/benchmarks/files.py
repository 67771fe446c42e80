"""Reading the files that people have."""

from benchmarks.harness import ratio

WRITE_CSV = """
x = np.random.default_rng(0).standard_normal((100, {d}))
lines = "".join(",".join(map(repr, row)) + "\\n" for row in x.tolist())
with open("table.csv", "w") as file:
    file.writelines([lines] * ({d} // 100))
"""

WRITE_GRM = """
row = np.arange(20_000, 0, -1, dtype="<f4")
with open("sigma.grm.bin", "wb") as file:
    file.writelines(row[i::-1].tobytes() for i in range(len(row)))
"""


def files(bench):
    for d in (3200, 10_000):
        bench.python("", WRITE_CSV.format(d=d))
        ours, peer = bench.beside(
            "convert table.csv -o table.zarr --memory 512MiB",
            ("import pandas", "pandas.read_csv('table.csv', header=None)"),
        )
        size = (bench.folder / "table.csv").stat().st_size / 1e9
        bench.row(f"convert a CSV, d = {d:,}, {size:.2f} GB", ours, f"{ratio(ours, peer)} of next")
        bench.row("pandas.read_csv", peer)
    bench.remove("table.csv", "table.zarr")
    bench.python("", WRITE_GRM)
    bench.blockmvn("convert sigma.grm.bin -o sigma.zarr")
    plain, run = bench.beside(
        *(f"factor sigma.{suffix} -o factor.zarr --memory 512MiB" for suffix in ("zarr", "grm.bin"))
    )
    bench.row("factor from Zarr, d = 20,000", plain)
    bench.row("factor from .grm.bin", run, f"{ratio(run, plain)} of that")
