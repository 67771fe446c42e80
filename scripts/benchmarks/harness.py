"""Runs a contender in its own process, and prints a row of the table."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

PROGRAM = """
import json, time
import numpy as np
{setup}
found = {{}}
began = time.perf_counter()
{timed}
print(json.dumps({{"seconds": time.perf_counter() - began, **found}}))
"""

DGEMM = """
rates = []
for _ in range(5):
    start = time.perf_counter()
    np.matmul(a, b, out=c)
    rates.append(2 * 4000**3 / (time.perf_counter() - start))
found["rate"] = float(np.median(rates))
"""


@dataclass
class Run:
    seconds: float
    mebibytes: float
    found: dict


class Bench:
    def __init__(self, folder, data):
        self.folder, self.data = folder, data and Path(data).resolve()

    def _measure(self, arguments):
        os.sync()  # so that no contender pays for the writes of the one before
        child = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=self.folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            raise RuntimeError(f"exit status {os.waitstatus_to_exitcode(status)}: {output[-900:]}")
        found = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
        peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return Run(found["seconds"], peak, found)

    def blockmvn(self, line, *more):
        """A command. Its own `seconds` count, which leave out the imports."""
        return self._measure(["-m", "blockmvn", *line.split(), *more, "--json"])

    def python(self, setup, timed):
        return self._measure(["-c", PROGRAM.format(setup=setup, timed=timed)])

    def dgemm(self):
        """Operations a second on all cores: the median of five products of 4,000 × 4,000."""
        setup = "a, b, c = np.random.default_rng(0).random((3, 4000, 4000)); np.matmul(a, b, out=c)"
        return self.python(setup, DGEMM).found["rate"]

    def rated(self, job, operations, contender):
        """Run a contender between two measurements of dgemm, and print its share of their mean."""
        before, run = self.dgemm(), contender()
        rate = (before + self.dgemm()) / 2
        share = operations / run.seconds / rate
        self.row(job, run, f"{share:.1%} of dgemm ({rate / 1e9:.1f} GFLOP/s)")
        return run

    def row(self, job, run, notes=""):
        print(f"| {job} | {run.seconds:.2f} | {run.mebibytes:.0f} | {notes} |", flush=True)
        return run

    def remove(self, *names):
        for name in names:
            path = self.folder / name
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)

    def size(self, name):
        return sum(f.stat().st_size for f in (self.folder / name).rglob("*") if f.is_file())
