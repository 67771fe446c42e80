"""Sampling, for every kind of basis."""

from dataclasses import replace
from typing import Any

from blockmvn.algorithms import sampling
from blockmvn.algorithms.normals import MOST_ROWS, STREAM_VERSION
from blockmvn.algorithms.tables import Plus, double
from blockmvn.api.arguments import MatrixLike, returned, seed_from, values_of
from blockmvn.api.basis import Basis
from blockmvn.api.delivery import deliver
from blockmvn.api.stored_factor import facts, stored_vector
from blockmvn.engine.job import Job
from blockmvn.engine.options import Options, whole_number
from blockmvn.errors import InputError
from blockmvn.storage.locations import Location
from blockmvn.storage.result import Result
from blockmvn.tiles.grid import Grid
from blockmvn.tiles.labelled import TABLE, Labelled


def draw(
    basis: Basis,
    n: int,
    out: Location | None,
    options: Options,
    mean: MatrixLike,
    seed: int | None,
    start: int,
) -> Any:
    n = whole_number("n", n, 0, MOST_ROWS)
    start = whole_number("start", start, 0, MOST_ROWS - n)
    given = basis.center(mean)
    if given and double(given.source).kind != basis.dtype.kind == "f":
        raise InputError("the mean is complex, but the covariance is real. Pass a real mean.")
    labels = basis.labels or (given.rows if given else None)

    def work(job: Job) -> Result:
        # Room for the samples is found first, so that a lack of it shows before the long part.
        x = job.result(Grid.table(n, basis.d, job.tile), basis.dtype)
        factor = basis.factorize(job)
        center = values_of(given) if given else basis.own_mean()
        sampling.sample(job, factor, x, None if center is None else Plus(center), job.seed, start)
        arrays = {"data": Labelled(x, cols=labels, dims=TABLE)}
        if center is not None:
            arrays["mean"] = stored_vector(job, "mean", center, labels)
        return Result(
            "samples", arrays, {**facts(factor), "n": n, "start": start, "seed": job.seed}
        )

    request = basis.request("simulate", n, {"mean": given}, start=start, stream=STREAM_VERSION)
    request = replace(
        request, settings={**request.settings, "n": n}, random=True, seed=seed_from(seed)
    )
    return returned(deliver(request, work, out, options), out, options)
