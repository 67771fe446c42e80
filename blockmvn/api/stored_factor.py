"""A factorization as a result, and back."""

import math
from dataclasses import replace
from typing import Any

from blockmvn.algorithms.cholesky import Factorization
from blockmvn.algorithms.tables import Small
from blockmvn.engine.job import Job
from blockmvn.storage.result import Result
from blockmvn.tiles.grid import STRIP, Array, Grid
from blockmvn.tiles.labelled import SQUARE, Labelled, Labels
from blockmvn.tiles.step import copy


def facts(factor: Factorization) -> dict[str, Any]:
    logdet = factor.logdet if math.isfinite(factor.logdet) else None
    return {"d": factor.d, "rank": factor.rank, "logdet": logdet}


def stored_vector(job: Job, name: str, values: Array, labels: Labels | None) -> Labelled:
    """One number for each variable, kept beside a result."""
    column = Small(values[:, None])
    if not job.workspace.draft:
        return Labelled(column, rows=labels, ndim=1)
    grid = Grid.regular(column.shape, (min(max(job.tile**2, 1024), STRIP), 1))
    target = job.result(grid, values.dtype, name=name, vector=True)
    job.run(copy("write", column, target))
    return Labelled(target, rows=labels, ndim=1)


def vector_of(result: Result, name: str) -> Array | None:
    return result.arrays[name].source.block()[:, 0] if name in result.arrays else None


def to_result(job: Job, factor: Factorization, mean: Array | None) -> Result:
    arrays = {
        "data": Labelled(factor.lower, "L", factor.labels, factor.labels, dims=SQUARE),
        "variance": stored_vector(job, "variance", factor.variances, factor.labels),
    }
    if mean is not None:
        arrays["mean"] = stored_vector(job, "mean", mean, factor.labels)
    return Result("factor", arrays, {**facts(factor), "tile": factor.tile})


def from_result(result: Result) -> Factorization:
    variances, found = result.arrays["variance"], result.facts
    lower = result.arrays["data"].source
    return Factorization(
        lower, found["tile"], variances.source.block()[:, 0], found["logdet"], variances.rows
    )


def lower_of(result: Result, factor: Factorization) -> Labelled:
    """L with its rows in the user's order."""
    return replace(
        result.arrays["data"],
        notes={**result.arrays["data"].notes, **result.facts},
        mean=vector_of(result, "mean"),
    )
