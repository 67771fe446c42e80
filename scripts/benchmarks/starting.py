"""A whole command that has next to nothing to compute."""

from functools import partial

from benchmarks.harness import ratio


def start(bench):
    bench.python("", "np.save('sigma.npy', np.eye(5) + 0.5)")
    # As after pip's own install. A checkout may have no bytecode yet.
    bench.python(
        "import blockmvn, compileall", "compileall.compile_dir(*blockmvn.__path__, quiet=1)"
    )
    ours, peer = bench.beside(
        partial(bench.blockmvn, "simulate sigma.npy -n 100 -o x.zarr --seed 1", whole=True),
        partial(bench.process, "-c", "import numpy, scipy.linalg"),
        repeats=5 * bench.repeats,
    )
    bench.row("a whole simulate command, d = 5", ours, f"{ratio(ours, peer)} of the next")
    bench.row("import numpy, scipy.linalg", peer)
