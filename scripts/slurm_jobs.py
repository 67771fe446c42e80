"""The jobs of test-slurm.sh. Each must give the bits of a local run."""

import json
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask
import numpy as np
import yaml
from dask.distributed import Client
from dask_jobqueue import SLURMCluster

import blockmvn as bm

PROJECT = Path(sys.argv[1])
HOW = {"seed": 1, "tile": 500}
# The shipped settings, cut down to two jobs on two cores, and to the one interface there is.
SMALL = {"cores": 1, "processes": 1, "memory": "1GiB", "queue": "test", "interface": "lo"}


def shell(*words):
    return subprocess.run(words, check=True, capture_output=True, text=True).stdout.strip()


def wait_until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.2)


def cancel_one(out, cancelled):
    wait_until(lambda: len(list(Path(f"{out}.partial").glob("*/scratch/data*/c/*/*"))) > 30, 200)
    cancelled.append(shell("squeue", "--noheader", "--states=running", "--format=%i").split()[0])
    shell("scancel", cancelled[0])


def through_jobqueue(way):
    out, cancelled = f"{way}.zarr", []
    shipped = yaml.safe_load((PROJECT / "configs/slurm.yaml").read_text())
    dask.config.update(dask.config.config, shipped)
    dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    more = {"local_directory": str(Path.cwd()), "job_script_prologue": []}
    with SLURMCluster(**SMALL, **more, scheduler_options=dashboard) as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum_jobs=2) if way == "adapt" else cluster.scale(jobs=2)
        if way == "cancel":
            threading.Thread(target=cancel_one, args=(out, cancelled), daemon=True).start()
        x = bm.simulate("sigma.zarr", 100, out, **HOW)
    assert np.array_equal(x, bm.open("local.zarr"))
    assert bool(cancelled) == (way == "cancel")
    wait_until(lambda: not shell("squeue", "--noheader"), 60)


def batch(minutes, *command):
    limits = ["--cpus-per-task=1", "--mem=1G", f"--time={minutes}", "--signal=B:USR1@40"]
    job = shell("sbatch", "--parsable", *limits, PROJECT / "configs/simulate.sbatch", *command)
    wait_until(lambda: not shell("squeue", "--noheader"), 900)
    return Path(f"slurm-{job}.out").read_text()


def allocation():
    plan = json.loads(batch(5, "plan", "sigma.zarr", "--json"))
    assert plan["workers"] == 1
    assert plan["peak_memory"] <= plan["memory"] < 2**30
    return f"1 worker and {plan['memory'] / 2**20:.0f} MiB, in one core and 1 GiB"


def requeue():
    np.save("points.npy", points := np.random.default_rng(0).random((17_000, 2)))
    model = "points.npy --model exponential --range 0.5 --tile 1000 -n 10 --seed 1 -o batch.zarr"
    log = batch(1, "simulate", *model.split())
    sigma = bm.kernel(points, "exponential", range=0.5)
    assert np.array_equal(bm.open("batch.zarr"), bm.simulate(sigma, 10, seed=1, tile=1000))
    assert "resuming" in log, log
    shutil.rmtree("batch.zarr")
    return f"resumed {log.count('resuming')} times"


def main():
    wait_until(lambda: shell("sinfo", "--noheader", "--format=%t") == "idle", 60)
    points = np.random.default_rng(0).random((7000, 2))
    bm.kernel(points, "exponential", range=0.5).save("sigma.zarr", tile=500)
    bm.simulate("sigma.zarr", 100, "local.zarr", **HOW)
    jobs = {way: lambda way=way: through_jobqueue(way) for way in ("scale", "adapt", "cancel")}
    jobs |= {"allocation": allocation, "requeue": requeue}
    for name in sys.argv[2:] or jobs:
        began = time.monotonic()
        print(
            f"{name}: {jobs[name]() or 'the same bits'} ({time.monotonic() - began:.0f} s)",
            flush=True,
        )


if __name__ == "__main__":
    main()
