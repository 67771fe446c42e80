"""A factorization as a result, and back."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from blockmvn.engine.job import Job
from blockmvn.factors.cholesky import Factorization
from blockmvn.matrices.rounding import EPS
from blockmvn.storage.result import Result
from blockmvn.tiles.grid import STRIP, Array, Grid
from blockmvn.tiles.labelled import SQUARE, Labelled, Labels
from blockmvn.tiles.source import Portable
from blockmvn.tiles.step import copy


def facts(factor: Factorization) -> dict[str, Any]:
    logdet = factor.logdet if math.isfinite(factor.logdet) else None
    chosen = {
        "jitter": factor.jitter,
        "tolerance": factor.tolerance,
        "compression": factor.compression,
        "achieved_error": factor.achieved,
    }
    return {
        "d": factor.d,
        "rank": factor.rank,
        "logdet": logdet,
        **{k: v for k, v in chosen.items() if v is not None},
    }


def _name(result: Result) -> str:
    return next(name for name in ("data", "lower", "tiles") if name in result.arrays)


def stored_vector(job: Job, name: str, values: Array, labels: Labels | None) -> Labelled:
    """One number for each variable, kept beside a result."""
    column = Portable(values[:, None])
    if not job.workspace.draft:
        return Labelled(column, rows=labels, ndim=1)
    grid = Grid.regular(column.shape, (min(max(job.tile**2, 1024), STRIP), 1))
    target = job.result(grid, values.dtype, name=name, vector=True)
    job.run(copy("write", column, target))
    return Labelled(target, rows=labels, ndim=1)


def with_mean(job: Job, arrays: dict[str, Labelled], mean: Array | None) -> dict[str, Labelled]:
    """A covariance under `data`, with the means that belong to it."""
    if mean is None:
        return arrays
    data = replace(arrays["data"], mean=mean)
    return {**arrays, "data": data, "mean": stored_vector(job, "mean", mean, data.rows)}


def vector_of(result: Result, name: str) -> Array | None:
    return result.arrays[name].source.block()[:, 0] if name in result.arrays else None


def to_result(job: Job, factor: Factorization, mean: Array | None) -> Result:
    labels = factor.labels
    if factor.order is None and not factor.tolerance:
        arrays = {"data": Labelled(factor.lower, "L", rows=labels, cols=labels, dims=SQUARE)}
    else:  # no `data`, so that no reader takes it for plain L
        name = "tiles" if factor.tolerance else "lower"
        arrays = {name: Labelled(factor.lower, "L", dims=("pivot", "component"))}
    if factor.order is not None:
        order = stored_vector(job, "permutation", factor.order.astype(np.int64), None)
        arrays["permutation"] = replace(order, dims=("pivot", ""))
    arrays["variance"] = stored_vector(job, "variance", factor.variances, labels)
    if mean is not None:
        arrays["mean"] = stored_vector(job, "mean", mean, labels)
    if factor.slack is not None:
        arrays["slack"] = stored_vector(job, "slack", factor.slack, labels)
    found = {**facts(factor), "tile": factor.tile, "error_bound": factor.error}
    if factor.accuracy > EPS:
        found["input_precision"] = factor.accuracy
    return Result("factor", arrays, found)


def from_result(result: Result) -> Factorization:
    variances = result.arrays["variance"]
    found = result.facts
    return Factorization(
        result.arrays[_name(result)].source,
        found["tile"],
        variances.source.block()[:, 0],
        -math.inf if found["logdet"] is None else found["logdet"],
        variances.rows,
        order=vector_of(result, "permutation"),
        error=found["error_bound"],
        jitter=found.get("jitter"),
        tolerance=found.get("tolerance"),
        compression=found.get("compression"),
        achieved=found.get("achieved_error"),
        accuracy=found.get("input_precision", 0.0),
        slack=vector_of(result, "slack"),
    )


def lower_of(result: Result, factor: Factorization) -> Labelled:
    """L with its rows in the user's order."""
    lower = result.arrays[_name(result)]
    lower = replace(lower, notes={**lower.notes, **result.facts}, mean=vector_of(result, "mean"))
    if factor.order is None:
        return replace(lower, rows=factor.labels, cols=factor.labels, dims=SQUARE)
    return replace(
        lower,
        source=lower.source.take(rows=factor.rows),
        rows=factor.labels,
        dims=("variable", "component"),
    )
