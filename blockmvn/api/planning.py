"""The cost of a run, without running it."""

from typing import Any, Unpack

import numpy as np

from blockmvn.algorithms.cholesky import cholesky_step
from blockmvn.algorithms.normals import Normals
from blockmvn.algorithms.sampling import correlate_step
from blockmvn.algorithms.survey import Covariance, lower_share
from blockmvn.api.arguments import MatrixLike
from blockmvn.api.basis import Recipe
from blockmvn.api.factor import as_factor
from blockmvn.engine.forecast import forecast
from blockmvn.engine.job import Job
from blockmvn.engine.options import Options, RunOptions, whole_number
from blockmvn.engine.staging import nested
from blockmvn.engine.workspace import Workspace, stored_bytes
from blockmvn.storage.chunks import StoredTiles
from blockmvn.storage.locations import folder_at
from blockmvn.tiles.grid import Grid
from blockmvn.tiles.step import Step, envelope


def plan(
    sigma: MatrixLike, n: int | None = None, dtype: str | None = None, **options: Unpack[RunOptions]
) -> dict[str, Any]:
    """The cost of factoring `sigma`, unless it is a factor, and of drawing n samples to disk."""
    run = Options().updated(options)
    n = None if n is None else whole_number("n", n, 0)
    with Job(run, Workspace(None, run.scratch)) as job:
        return _plan(job, sigma, n, dtype)


def _plan(job: Job, sigma: MatrixLike, n: int | None, dtype: str | None) -> dict[str, Any]:
    stored = as_factor(sigma)
    nowhere = folder_at(".")  # these targets are planned for, and never written
    steps: list[Step] = []
    disk = 0
    if stored:
        job.choose_tile(stored._basis.request("plan", n or 0, returns=0).sizing)
        lower = stored._factor.lower
    else:
        recipe = Recipe(sigma, dtype=dtype)
        job.choose_tile(recipe.request("plan", n or 0, returns=0).sizing)
        source, grid = recipe.sigma.source, Grid.square(recipe.d, job.tile)
        first = envelope(source, grid.rows)
        lower = StoredTiles(nowhere, grid, recipe.dtype)
        if not source.symmetric:
            steps.append(
                Step("check", grid, np.dtype("f8"), start=source, lower=True, first=first, spare=1)
            )
        checked = Covariance(source, np.empty(0), first, grid.rows, "", None, 0.0)
        steps.append(cholesky_step(checked, lower))
        disk += stored_bytes(grid, recipe.dtype, lower_share(first))
        if source.decodes:
            share = lower_share(first) if nested(source, grid) else 1.0
            disk += stored_bytes(grid, np.dtype("f8"), share)
    d = lower.shape[0]
    if n is not None:
        samples = StoredTiles(nowhere, Grid.table(n, d, job.tile), lower.dtype)
        steps.append(correlate_step(lower, Normals(n, d, 0), samples, None))
        disk += stored_bytes(samples.grid, lower.dtype, 2.0 if len(samples.grid.rows) <= 4 else 1.0)
    side = -(-d // job.tile)
    return {
        "d": d,
        "n": n,
        "tile": job.tile,
        "tiles": side * (side + 1) // 2,
        "memory": int(job.ledger.memory),
        **forecast(job, steps),
        "disk": disk,
        "free_disk": (folder_at(job.options.scratch or ".").free() or (0, None))[1],
    }
