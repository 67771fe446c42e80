"""From a covariance to its factor, and on to samples."""

import os
from dataclasses import fields, replace
from typing import Any, Unpack

from blockmvn.api.draws import draw
from blockmvn.api.factor import Factor, as_factor, refuse_settings
from blockmvn.calls.call import Call, current_call, public_call
from blockmvn.calls.guard import check_output
from blockmvn.calls.request import Request
from blockmvn.calls.sigma import Sigma, Unfactored
from blockmvn.calls.stored_factor import to_result
from blockmvn.engine.job import Job
from blockmvn.engine.options import Options, RunOptions
from blockmvn.errors import InputError
from blockmvn.factors.root import Factorization
from blockmvn.inputs.arrays import MatrixLike
from blockmvn.storage.locations import Location, folder_at, overlap
from blockmvn.storage.result import Result, read_record


def _factor(unfactored: Unfactored, call: Call, *, reuse: bool = False) -> Factor:
    def work(job: Job) -> Result:
        return to_result(job, unfactored.factorize(job, lasting=True), unfactored.mean)

    request = unfactored.request("cholesky")
    return Factor(call.perform(request, work, group=True, reuse=reuse), call.options)


@public_call
def cholesky(
    sigma: MatrixLike,
    out: Location | None = None,
    *,
    dtype: Any = "float64",
    jitter: float | str | None = None,
    tolerance: float | None = None,
    points: MatrixLike = None,
    **options: Unpack[RunOptions],
) -> Factor:
    """Factor Σ = L Lᵀ. Without `out`, L stays in memory or in scratch, as the budget allows.

    A singular Σ gives a d × rank factor and a warning. `jitter` multiplies each variance by
    1 + jitter; "auto" takes the least of 0, 1e-12, 1e-11, ..., 1e-3 that makes Σ definite.
    With `tolerance`, tiles are kept low-rank so that |L Lᵀ − Σ| ≤ tolerance × √(σᵢᵢσⱼⱼ). That works
    best with nearby variables together: a kernel has its own points, and `points` supplies them.
    """
    return _factor(Unfactored(sigma, jitter, dtype, tolerance, points), current_call())


class _Kept(Sigma):
    """A covariance whose factor is a stored result of its own."""

    def __init__(self, unfactored: Unfactored, path: Location, options: Options) -> None:
        super().__init__(
            **{shared.name: getattr(unfactored, shared.name) for shared in fields(Sigma)}
        )
        self.unfactored, self.path, self.options = unfactored, path, options
        self.made = False
        self.tile = None if options.overwrite else (read_record(folder_at(path)) or {}).get("tile")

    def request(self, *arguments: Any, **settings: Any) -> Request:
        request = super().request(*arguments, **settings)
        check_output(
            folder_at(self.path), os.fspath(self.path), request.inputs
        )  # the mean among them
        return request

    def factorize(self, job: Job) -> Factorization:
        job.workspace.check_disk()
        job.began = self.made = True
        options = replace(self.options, tile=job.tile)
        self.unfactored.usual_tile = self.ordering_tile(job)
        return _factor(self.unfactored, Call(options, self.path), reuse=job.resumed)._factor


@public_call
def simulate(
    sigma: MatrixLike,
    n: int,
    out: Location | None = None,
    *,
    mean: MatrixLike = None,
    seed: int | None = None,
    start: int = 0,
    margins: Any = None,
    df: float | None = None,
    factor: Location | None = None,
    dtype: Any = "float64",
    jitter: float | str | None = None,
    tolerance: float | None = None,
    points: MatrixLike = None,
    **options: Unpack[RunOptions],
) -> Any:
    """Draw n rows of N(mean, Σ). `sigma` may be a factor; `factor` is a path to keep it at."""
    if stored := as_factor(sigma):
        asked = None if dtype == "float64" else dtype
        refuse_settings(
            stored, factor=factor, jitter=jitter, tolerance=tolerance, points=points, dtype=asked
        )
        return stored.sample(
            n, out, mean=mean, seed=seed, start=start, margins=margins, df=df, **options
        )
    run = current_call().options
    unfactored = Unfactored(sigma, jitter, dtype, tolerance, points)
    paths = [folder_at(path).path for path in (out, factor) if path is not None]
    if len(paths) == 2 and overlap(*paths):
        raise InputError("`out` and `factor` need separate paths.")
    kept = None if factor is None else _Kept(unfactored, factor, run)
    samples = draw(kept or unfactored, n, mean, seed, start, margins, df)
    if kept and not kept.made:  # the samples were there already
        _factor(unfactored, Call(run, factor))
    return samples
