"""The cost of a run, without running it."""

from typing import Any, Unpack

import numpy as np

from blockmvn.api.factor import as_factor
from blockmvn.calls.call import public_call
from blockmvn.calls.sigma import Recipe
from blockmvn.engine.extrapolation import MOST_LISTED, cost
from blockmvn.engine.job import Job
from blockmvn.engine.job import _nested as nested
from blockmvn.engine.options import Options, RunOptions, whole_number
from blockmvn.engine.workspace import Workspace, stored_bytes
from blockmvn.factors.triangular import cholesky_step, color_step
from blockmvn.inputs.arrays import MatrixLike
from blockmvn.matrices.normals import Normals
from blockmvn.matrices.validation import Covariance, lower_share
from blockmvn.storage.chunks import StoredTiles
from blockmvn.storage.locations import folder_at
from blockmvn.tiles.grid import Array, Axis, Grid, table_height
from blockmvn.tiles.source import Source
from blockmvn.tiles.step import Step, envelope

_MOST_VISITS = 10**8


@public_call
def plan(
    sigma: MatrixLike, n: int | None = None, dtype: str | None = None, **options: Unpack[RunOptions]
) -> dict[str, Any]:
    """The cost of factoring `sigma`, unless it is a factor, and of drawing n samples to disk."""
    run = Options().updated(options)
    n = None if n is None else whole_number("n", n, 0)
    with Job(run, Workspace(None, run.scratch)) as job:
        return _plan(job, sigma, n, dtype)


def _envelope(source: Source, axis: Axis) -> Array:
    """A row may take a pass over all variables, so a huge matrix is judged by a few rows."""
    if axis.size * len(axis) <= _MOST_VISITS:
        return envelope(source, axis)
    rows = np.arange(len(axis))
    some = np.unique(np.linspace(0, rows[-1], 9).astype(int))
    widths = np.interp(rows, some, some - envelope(source, axis, some.tolist()))
    return np.asarray(rows - np.round(widths).astype(np.int64))


def _plan(job: Job, sigma: MatrixLike, n: int | None, dtype: str | None) -> dict[str, Any]:
    stored = as_factor(sigma)
    nowhere = folder_at(".")  # these targets are planned for, and never written
    steps: list[Step] = []
    disk = 0
    if stored:
        job.choose_tile(stored._basis.request("plan", n or 0, returns=0).workload)
        lower = next(iter(stored._factor.root.arrays().values())).source
    else:
        recipe = Recipe(sigma, dtype=dtype)
        job.choose_tile(recipe.request("plan", n or 0, returns=0).workload)
        source, grid = recipe.sigma.source, Grid.square(recipe.d, job.tile)
        first = _envelope(source, grid.rows)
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
    repeated = [(step, 1.0) for step in steps]
    if n is not None:
        # Rows of tiles are all alike, so beyond a number of them the cost is in proportion.
        listed = min(n, MOST_LISTED * table_height(d, job.tile))
        times = n / listed if n else 1.0
        samples = StoredTiles(nowhere, Grid.table(listed, d, job.tile), lower.dtype)
        repeated.append((color_step(lower, Normals(listed, d, 0), samples, None), times))
        share = 2.0 if len(samples.grid.rows) <= 4 else times
        disk += stored_bytes(samples.grid, lower.dtype, share)
    side = -(-d // job.tile)
    return {
        "d": d,
        "n": n,
        "tile": job.tile,
        "tiles": side * (side + 1) // 2,
        "memory": int(job.budget.memory),
        **cost(job, repeated),
        "disk": disk,
        "free_disk": (folder_at(job.options.scratch or ".").free() or (0, None))[1],
    }
