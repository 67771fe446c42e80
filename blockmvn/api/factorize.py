"""From a covariance to its factor, and on to samples."""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from blockmvn.algorithms import cholesky as dense
from blockmvn.algorithms.cholesky import Factorization
from blockmvn.algorithms.survey import lower_share, survey
from blockmvn.api.arguments import MatrixLike, covariance_from, returned
from blockmvn.api.delivery import deliver
from blockmvn.api.draws import Draws
from blockmvn.api.factor import Factor, as_factor
from blockmvn.api.stored_factor import to_result
from blockmvn.engine.job import Job, Sizing
from blockmvn.engine.options import Options, RunOptions
from blockmvn.engine.resume import Request, perform
from blockmvn.errors import InputError
from blockmvn.storage.locations import Location, folder_at, overlap
from blockmvn.storage.result import read_record
from blockmvn.tiles.grid import Grid
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import DType, Target
from blockmvn.tiles.step import envelope


@dataclass(frozen=True)
class Recipe:
    """A covariance, and how to factor it."""

    sigma: Labelled
    dtype: DType

    @classmethod
    def checked(cls, sigma: MatrixLike) -> "Recipe":
        if as_factor(sigma):
            raise InputError(
                "that is a factor already, not a covariance. Open it with `open_factor`."
            )
        return cls(covariance_from(sigma), np.dtype(np.float64))

    @property
    def d(self) -> int:
        return self.sigma.shape[0]

    @property
    def settings(self) -> dict[str, Any]:
        return {"dtype": self.dtype.name}

    def sizing(self, n: int = 0, tile: int | None = None) -> Sizing:
        returns, itemsize = n * self.d * self.dtype.itemsize, max(8, self.dtype.itemsize)
        return Sizing(self.d, [self.sigma.source], returns, itemsize, tile, n)

    def room(self, job: Job, *, lasting: bool) -> Target:
        grid = Grid.square(self.d, job.tile)
        share = lower_share(envelope(self.sigma.source, grid.rows))
        if lasting:
            return job.lasting("data", grid, self.dtype, share)
        return job.scratch("factor", grid, self.dtype, share)

    def factorize(self, job: Job, *, lasting: bool = False) -> Factorization:
        lower = self.room(job, lasting=lasting)
        return dense.cholesky(job, survey(job, self.sigma), lower)

    def factor(self, out: Location | None, options: Options, *, reuse: bool = False) -> Factor:
        request = Request("cholesky", self.sizing(), {"sigma": self.sigma}, self.settings)

        def work(job: Job) -> Any:
            return to_result(job, self.factorize(job, lasting=True))

        return Factor(perform(request, work, out, options, reuse=reuse), options)


def cholesky(
    sigma: MatrixLike, out: Location | None = None, **options: Unpack[RunOptions]
) -> Factor:
    """Factor Σ = L Lᵀ. Without `out`, L stays in memory or in scratch, as the budget allows."""
    run = Options().updated(options)
    return Recipe.checked(sigma).factor(out, run)


def simulate(
    sigma: MatrixLike,
    n: int,
    out: Location | None = None,
    *,
    mean: MatrixLike = None,
    seed: int | None = None,
    start: int = 0,
    factor: Location | None = None,
    **options: Unpack[RunOptions],
) -> Any:
    """Draw n rows of N(mean, Σ). `sigma` may be a factor; `factor` is a path to keep it at."""
    if stored := as_factor(sigma):
        if factor is not None:
            raise InputError("sigma is a factor already, so leave out `factor`.")
        return stored.sample(n, out, mean=mean, seed=seed, start=start, **options)
    run, recipe = Options().updated(options), Recipe.checked(sigma)
    draws = Draws.checked(recipe.d, recipe.sigma.labels, recipe.dtype, n, mean, seed, start)
    tile = None
    if factor is not None:
        if out is not None and overlap(folder_at(out).path, folder_at(factor).path):
            raise InputError("`out` and `factor` need separate paths.")
        tile = None if run.overwrite else (read_record(folder_at(factor)) or {}).get("tile")
    kept: list[Factor] = []

    def factorize(job: Job) -> Factorization:
        if factor is None:
            return recipe.factorize(job)
        job.workspace.check_disk()
        job.began = True
        kept.append(recipe.factor(factor, replace(run, tile=job.tile), reuse=job.resumed))
        return kept[0]._factor

    inputs = {"sigma": recipe.sigma, "mean": draws.mean}
    settings = {**recipe.settings, **draws.settings}
    request = Request("simulate", recipe.sizing(draws.n, tile), inputs, settings, True, draws.seed)
    samples = deliver(request, lambda job: draws.draw(job, lambda: factorize(job)), out, run)
    if factor is not None and not kept:  # the samples were there already
        recipe.factor(factor, run)
    return returned(samples, out, run)
