"""Correlation for data that is not normal."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from blockmvn import messages
from blockmvn.api.matrix import deliver
from blockmvn.calls.call import public_call
from blockmvn.calls.request import Request
from blockmvn.engine.budget import Workload
from blockmvn.engine.job import Job
from blockmvn.engine.options import RunOptions
from blockmvn.errors import InputError, NotPositiveDefiniteError
from blockmvn.factors.choice import factorize
from blockmvn.factors.root import Method
from blockmvn.inputs.alignment import matching
from blockmvn.inputs.arrays import (
    MatrixLike,
    covariance_from,
    load,
    number,
    one_of,
    real,
    seed_from,
)
from blockmvn.inputs.margins import as_input, margins_from
from blockmvn.matrices.unit_diagonal import UnitDiagonal
from blockmvn.matrices.validation import validated
from blockmvn.stats import rank_matching
from blockmvn.stats.margins import latent
from blockmvn.stats.margins.expansion import expansion_for
from blockmvn.storage.locations import Location
from blockmvn.storage.result import Result
from blockmvn.tiles.arithmetic import double
from blockmvn.tiles.grid import Grid
from blockmvn.tiles.labelled import SQUARE, TABLE, Labelled
from blockmvn.tiles.views import Finite

_CHECKED_UP_TO = 4000


def _correlations(value: MatrixLike, name: str) -> Labelled:
    array = real(covariance_from(value, name), name)
    return replace(array, source=UnitDiagonal(array))


def _warn_if_indefinite(job: Job, correlation: Labelled) -> None:
    try:
        factorize(job, validated(job, correlation), Method(double()), job.scratch)
    except NotPositiveDefiniteError:
        messages.warn(
            "each pair can reach its target, but not all at once: the latent correlation is "
            "indefinite. Pass it through `repair`, which gives up a little of the target."
        )


@public_call
def latent_correlation(
    target: MatrixLike,
    margins: Any,
    out: Location | None = None,
    *,
    kind: str = "pearson",
    df: float | None = None,
    **options: Unpack[RunOptions],
) -> Any:
    """The correlation to simulate from, so that after `margins` the samples have `target`.

    `kind` is "pearson", "spearman" or "kendall" (τ-b). With `df` it is for the t copula.
    Each pair meets its target to 1e-3 or better, or a warning gives the size of the miss. A target
    that a pair's margins cannot have is refused with their range.
    """
    array = _correlations(target, "target")
    kind = one_of("kind", kind, ("pearson", "spearman", "kendall"))
    d = array.shape[0]
    labels = array.labels
    shaped = margins_from(margins, d, labels)
    df = None if df is None else number("df", df)

    def work(job: Job) -> Result:
        result = job.result(Grid.square(d, job.tile), double())
        expansion = expansion_for(job, shaped, array, kind, df)
        latent.invert(job, validated(job, array), expansion, kind, df, result)
        data = Labelled(
            result,
            "the latent correlation",
            rows=labels,
            cols=labels,
            dims=SQUARE,
            stated_precision=latent.ACCURACY,
        )
        if d <= _CHECKED_UP_TO:
            _warn_if_indefinite(job, data)
        return Result("latent_correlation", {"data": data})

    inputs = {"target": array, "margins": as_input(shaped)}
    workload = Workload(d, [array.source], returns=8 * d * d, rows=0)
    request = Request("latent_correlation", workload, inputs, settings={"kind": kind, "df": df})
    return deliver(request, work)


@public_call
def iman_conover(
    x: MatrixLike,
    correlation: MatrixLike,
    out: Location | None = None,
    *,
    seed: int | None = None,
    **options: Unpack[RunOptions],
) -> Any:
    """x with each column reordered so that the columns have about this Spearman correlation."""
    table = real(load(x, "x", table=True), "iman_conover")
    target = _correlations(correlation, "correlation")
    (n, d), labels = table.source.shape, table.cols or target.labels
    if d != target.shape[0] or n < 2:
        raise InputError(
            f"{table.name} has shape {table.shape}, but needs two rows or more of "
            f"{target.shape[0]:,} columns."
        )
    order = matching(target.labels, table.cols, target.name, table.name)
    if order is not None:
        target = replace(target, source=target.source.take(order, order), rows=labels, cols=labels)

    def work(job: Job) -> Result:
        result = job.result(
            Grid.table(n, d, job.tile), np.dtype("f4" if table.source.dtype == "f4" else "f8")
        )
        values = Finite(job.admit(table.source, result.grid), table.name)
        rank_matching.iman_conover(job, values, validated(job, target), job.seed, result)
        return Result(
            "iman_conover", {"data": Labelled(result, cols=labels, dims=TABLE)}, {"seed": job.seed}
        )

    workload = Workload(d, [table.source, target.source], returns=8 * n * d, rows=n)
    request = Request(
        "iman_conover",
        workload,
        {"x": table, "correlation": target},
        random=True,
        seed=seed_from(seed),
    )
    return deliver(request, work)
