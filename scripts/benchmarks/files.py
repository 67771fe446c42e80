"""Reading the files that people have."""

import os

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
    times = []
    for d in (3200, 10_000):
        bench.python("", WRITE_CSV.format(d=d))
        run = bench.blockmvn("convert table.csv -o table.zarr --memory 512MiB")
        times.append(run.seconds)
        bench.row(
            f"convert a CSV, d = {d:,}",
            run,
            f"{os.path.getsize(bench.folder / 'table.csv') / 1e9:.2f} GB",
        )
        bench.remove("table.zarr")
    peer = bench.python("import pandas", "pandas.read_csv('table.csv', header=None)")
    notes = (
        f"our time ratio {times[1] / peer.seconds:.2f}; 9.8 times the entries took "
        f"{times[1] / times[0]:.1f} times as long"
    )
    bench.row("pandas.read_csv, d = 10,000", peer, notes)
    bench.remove("table.csv")
    bench.python("", WRITE_GRM)
    bench.blockmvn("convert sigma.grm.bin -o sigma.zarr")
    plain = bench.row(
        "factor from Zarr, d = 20,000",
        bench.blockmvn("factor sigma.zarr -o factor.zarr --memory 512MiB"),
    )
    bench.remove("factor.zarr")
    run = bench.blockmvn("factor sigma.grm.bin -o factor.zarr --memory 512MiB")
    bench.row("factor from .grm.bin", run, f"{run.seconds / plain.seconds:.2f} of that")
