"""The trials of test-hosts.sh. Each must end with the bits of an undisturbed local run."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import s3fs

import blockmvn as bm
from blockmvn.api.fitting import as_fit
from hosts import network
from hosts.network import SUBNET, Host, Store, wait_until
from hosts.proxy import Proxy

SCHEDULER = f"tcp://{SUBNET}.1:8786"
BUCKET = "s3://bucket"
KERNEL = "--model exponential --range 0.5 --nugget 0.01"
JOBS = {
    "main": f"simulate {BUCKET}/sigma.zarr -n 200 --seed 1 --tile 500",
    "neighbors": f"factor {BUCKET}/points.npy {KERNEL} --neighbors 30",
    "fit": f"fit {BUCKET}/sites.csv --columns x,y --y value {KERNEL} --tile 500",
}
DELAY = 0.03


def numbers(job, out):
    """All that a result holds."""
    if job == "main":
        return np.asarray(bm.open(out))
    if job == "fit":
        fit = as_fit(out)
        return np.array([fit.loglik, *fit.parameters.values(), *fit.standard_errors.values()])
    factor = bm.open_factor(out)
    return np.append(factor.sample(2, seed=1), factor.logdet)


class Site:
    def __init__(self, folder):
        network.make_bridge()
        self.folder, self.store = Path(folder), Store(folder)
        self.hosts = [Host(f"host{n}", f"{SUBNET}.{n}", folder) for n in (1, 2, 3)]
        self.s3, self.expected = s3fs.S3FileSystem(use_listings_cache=False), {}
        self.s3.mkdir("bucket")

    def inputs(self):
        rng = np.random.default_rng(0)
        sigma = bm.kernel(rng.random((6000, 2)), "exponential", range=0.5, nugget=0.01)
        sigma.save(f"{BUCKET}/sigma.zarr", tile=500)
        with self.s3.open(f"{BUCKET}/points.npy", "wb") as file:
            np.save(file, 10 * rng.random((100_000, 2)))
        sites = 3 * rng.random((1500, 2))
        values = bm.simulate(bm.kernel(sites, "exponential", range=0.3, nugget=0.1), 1, seed=1)
        with self.s3.open(f"{BUCKET}/sites.csv", "wb") as file:
            np.savetxt(
                file, np.c_[sites, values[0]], delimiter=",", header="x,y,value", comments=""
            )

    def reference(self, job):
        """From local threads, to a local disk."""
        if not self.expected:
            self.inputs()
        if job not in self.expected:
            out = self.folder / f"{job}.zarr"
            line = [sys.executable, "-m", "blockmvn", *JOBS[job].split(), "-o", out]
            subprocess.run(line, check=True, stdout=subprocess.DEVNULL)
            self.expected[job] = numbers(job, out)
        return self.expected[job]

    @contextmanager
    def cluster(self):
        """The scheduler beside the client, and a worker on each of the other hosts."""

        def dask(host, line):
            own = f"--host {host.address} --no-dashboard --dashboard-address {host.address}:0"
            return host.python("-m", "dask", *line.split(), *own.split())

        self.scheduler = dask(self.hosts[0], "scheduler --port 8786")
        worker = f"worker {SCHEDULER} --no-nanny --nthreads 1 --memory-limit 1GiB"
        started = [self.scheduler, *(dask(host, worker) for host in self.hosts[1:])]
        try:
            from distributed import Client

            with Client(SCHEDULER, timeout=60, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=60)
            yield
        finally:
            for process in started:
                process.kill()
                process.wait()

    def command(self, line, **how):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return self.hosts[0].python("-m", "blockmvn", *line.split(), **pipes, **how)

    def unfinished(self, out):
        """SeaweedFS also lists the folder itself, for a while after it emptied."""
        return [key for key in self.s3.find(f"{out}.partial") if ".partial/" in key]

    def under_way(self, job, out):
        """Something is there to resume from."""
        mark, count = {"main": ("/c/", 20), "neighbors": ("/c/", 5), "fit": ("journal", 1)}[job]
        return sum(mark in key for key in self.unfinished(out)) >= count


def undisturbed(site):
    """Nothing happens."""


def cut(site):
    site.hosts[2].cut_off()
    time.sleep(60)
    site.hosts[2].rejoin()


def restart(site):
    site.store.kill()
    time.sleep(5)
    site.store.start()


def scheduler(site):
    site.scheduler.kill()


DISTURBANCES = (undisturbed, cut, restart, scheduler)


def trial(site, job, disturb):
    expected, out = site.reference(job), f"{BUCKET}/{job}-{disturb.__name__}.zarr"
    line = f"{JOBS[job]} -o {out} --scheduler {SCHEDULER}"
    with site.cluster():
        run = site.command(line)
        wait_until(lambda: run.poll() is not None or site.under_way(job, out), 300)
        assert run.poll() is None, f"it ended before it could be disturbed: {run.communicate()}"
        disturb(site)
        said = run.communicate(timeout=600)[1].strip()
    outcome = "the same bits"
    if run.returncode:
        assert disturb is not undisturbed, said
        assert said.splitlines()[-1].startswith("error: "), said
        assert "Traceback" not in said, said
        with site.cluster():
            again = site.command(line)
            resumed = again.communicate(timeout=600)[1]
        assert again.returncode == 0, resumed
        assert "resuming" in resumed, resumed
        outcome = f'"{said.splitlines()[-1]}", then resumed with the same bits'
    assert np.array_equal(numbers(job, out), expected)
    assert not site.unfinished(out), site.unfinished(out)
    site.s3.rm(out, recursive=True)
    return outcome


def latency(site, rounds=3):
    """The main job on one host's threads, through a proxy, with and without a delay in turn."""
    points = np.random.default_rng(0).random((10_000, 2))
    bm.kernel(points, "exponential", range=0.5, nugget=0.01).save(f"{BUCKET}/large.zarr")
    proxy = Proxy(f"{SUBNET}.254", (network.STORE, network.S3_PORT))
    line = (
        f"simulate {BUCKET}/large.zarr -n 1000 -o {BUCKET}/x.zarr --seed 1 --memory 512MiB --json"
    )
    times = {0.0: [], DELAY: []}
    for _ in range(rounds):
        for delay, seconds in times.items():
            with suppress(FileNotFoundError):
                site.s3.rm(f"{BUCKET}/x.zarr", recursive=True)
            subprocess.run("sync", check=True)
            proxy.reset(delay)
            run = site.command(line, env={"AWS_ENDPOINT_URL": proxy.url})
            printed, said = run.communicate(timeout=600)
            assert run.returncode == 0, said
            seconds.append(json.loads(printed)["seconds"])
    ratios = sorted(slow / fast for fast, slow in zip(*times.values(), strict=True))
    counts = ", ".join(f"{count} {method}" for method, count in proxy.requests.most_common())
    return (
        f"{median(times[0.0]):.1f} s without a delay and {median(times[DELAY]):.1f} s with "
        f"{1000 * DELAY:.0f} ms: {median(ratios):.2f} times ({ratios[0]:.2f} to {ratios[-1]:.2f}). "
        f"{proxy.requests.total()} requests ({counts}), {proxy.bytes['read'] / 1e9:.2f} GB read "
        f"and {proxy.bytes['written'] / 1e9:.2f} GB written"
    )


def main(folder, *wanted):
    trials = {
        f"{job}-{disturb.__name__}": partial(trial, job=job, disturb=disturb)
        for job in JOBS
        for disturb in DISTURBANCES
    } | {"latency": latency}
    if unknown := set(wanted) - set(trials):
        sys.exit(f"unknown trial {min(unknown)}. There are: {', '.join(trials)}")
    site = Site(folder)
    try:
        for name in wanted or trials:
            began = time.monotonic()
            print(f"{name}: {trials[name](site)} ({time.monotonic() - began:.0f} s)", flush=True)
    except BaseException:
        subprocess.run(["tail", "-n", "5", *map(str, site.folder.glob("*.log"))], check=False)
        raise


if __name__ == "__main__":
    main(*sys.argv[1:])
