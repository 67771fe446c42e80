"""A factorization as a result, and back."""

import math
from typing import Any

import numpy as np

from blockmvn.algorithms.cholesky import Factorization
from blockmvn.engine.job import Job
from blockmvn.formats.sliced import InMemory
from blockmvn.storage.result import Result
from blockmvn.tiles.grid import STRIP, Array, Grid
from blockmvn.tiles.labelled import SQUARE, Labelled
from blockmvn.tiles.step import copy


def facts(factor: Factorization) -> dict[str, Any]:
    logdet = factor.logdet if math.isfinite(factor.logdet) else None
    return {"d": factor.d, "rank": factor.rank, "logdet": logdet}


def _vector(job: Job, name: str, values: Array, factor: Factorization) -> Labelled:
    column = InMemory(values)
    if not job.workspace.draft:
        return Labelled(column, ndim=1)
    target = job.result(
        Grid.regular((len(values), 1), (min(job.tile**2, STRIP), 1)),
        values.dtype,
        name=name,
        vector=True,
    )
    job.run(copy("write", column, target))
    return Labelled(target, rows=factor.labels, ndim=1)


def to_result(job: Job, factor: Factorization) -> Result:
    arrays = {
        "data": Labelled(factor.lower, "L", factor.labels, factor.labels, dims=SQUARE),
        "variance": _vector(job, "variance", factor.variances, factor),
    }
    return Result("factor", arrays, {**facts(factor), "tile": factor.tile})


def from_result(result: Result) -> Factorization:
    lower, found = result.arrays["data"], result.facts
    variances = np.asarray(result.arrays["variance"].source.block()[:, 0])
    return Factorization(lower.source, found["tile"], variances, found["logdet"], lower.rows)
