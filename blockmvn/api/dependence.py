"""Correlation for data that is not normal."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from blockmvn import messages
from blockmvn.algorithms import hermite, latent, reordering
from blockmvn.algorithms.factoring import Method, factorize
from blockmvn.algorithms.hermite import Expansion
from blockmvn.algorithms.margins import Margins
from blockmvn.algorithms.scaling import UnitDiagonal
from blockmvn.algorithms.survey import survey
from blockmvn.algorithms.tables import double
from blockmvn.api.allowance import opens_files
from blockmvn.api.arguments import (
    MatrixLike,
    covariance_from,
    load,
    matching,
    number,
    one_of,
    real,
    returned,
    seed_from,
)
from blockmvn.api.delivery import deliver
from blockmvn.api.margins import as_input, margins_from
from blockmvn.engine.job import Job, Sizing
from blockmvn.engine.options import Options, RunOptions
from blockmvn.engine.resume import Request
from blockmvn.errors import InputError, NotPositiveDefiniteError
from blockmvn.storage.locations import Location
from blockmvn.storage.result import Result
from blockmvn.tiles.grid import Grid, strips
from blockmvn.tiles.labelled import SQUARE, TABLE, Labelled, Labels
from blockmvn.tiles.step import Step
from blockmvn.tiles.views import Finite, Mirrored, take

_CHECKED_UP_TO = 4000


def _correlations(value: MatrixLike, name: str) -> Labelled:
    array = real(covariance_from(value, name), name)
    return replace(array, source=UnitDiagonal(array))


def _expansion(
    job: Job, margins: Margins, d: int, labels: Labels | None, kind: str, df: float | None
) -> Expansion | None:
    """None where a closed form serves every pair."""
    kinds, examples = hermite.classify(margins, d)
    tables = (
        family.steps(members[some])
        for family, members in examples
        for some in strips(len(members), 1024)
    )
    levels = {
        0 if steps is None else int(np.isfinite(steps[0]).sum(axis=1).max()) + 1 for steps in tables
    }
    if levels == {0} and (kind == "kendall" or (kind == "spearman" and df is None)):
        return None
    if kind == "kendall" and levels == {2}:
        kind = "pearson"  # the same thing, for binary variables
    if kind == "kendall" and df is not None:
        raise InputError(
            'Kendall\'s τ with `df` needs continuous or binary margins. Use kind="spearman".'
        )
    width = hermite.TERMS + 1 if kind == "kendall" else 1 if df is None else 36
    job.reserve(
        24 * (hermite.TERMS + 1) * width * (int(kinds.max()) + 1),
        "a series for each different margin",
    )
    finite = np.concatenate(
        [family.has_variance(members) | (kind != "pearson") for family, members in examples]
    )
    expansion = hermite.expand(margins, d, kind, df) if finite.all() else None
    usable = (
        finite if expansion is None else np.asarray(np.isfinite(expansion.terms).all(axis=(0, 2)))
    )
    if not usable.all():
        raise InputError(
            f"the margin of {messages.variable(int(usable[kinds].argmin()), labels)} is constant "
            "or has no finite "
            'variance, so it has no such correlation. For heavy tails use kind="spearman".'
        )
    return expansion


@opens_files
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
    """
    run, array = Options().updated(options), _correlations(target, "target")
    kind, d, labels = (
        one_of("kind", kind, ("pearson", "spearman", "kendall")),
        array.shape[0],
        array.labels,
    )
    shaped, df = margins_from(margins, d, labels), None if df is None else number("df", df)

    def work(job: Job) -> Result:
        result = job.result(Grid.square(d, job.tile), double())
        expansion, checked = _expansion(job, shaped, d, labels, kind, df), survey(job, array)
        binary = expansion is not None and kind == "kendall" and expansion.terms.shape[2] <= 36
        finish = latent.Invert(checked, "pearson" if binary else kind, df, expansion)
        spare = min(48, -(-4 * latent.BATCH // job.tile**2)) if expansion else 0
        job.run(
            Step(
                "invert",
                result.grid,
                double(),
                Mirrored(result),
                checked.source,
                None,
                finish,
                True,
                spare=spare,
            )
        )
        data = Labelled(
            result,
            "the latent correlation",
            labels,
            labels,
            dims=SQUARE,
            stated_precision=latent.ACCURACY,
        )
        if d <= _CHECKED_UP_TO:
            try:
                factorize(job, survey(job, data), Method(double()), job.scratch)
            except NotPositiveDefiniteError:
                messages.warn(
                    "each pair can reach its target, but not all at once: the latent "
                    "correlation is "
                    "indefinite. Pass it through `repair`, which gives up a little of the target."
                )
        return Result("latent_correlation", {"data": data})

    inputs = {"target": array, "margins": as_input(shaped)}
    request = Request(
        "latent_correlation",
        Sizing(d, [array.source], 8 * d * d, rows=0),
        inputs,
        {"kind": kind, "df": df},
    )
    return returned(deliver(request, work, out, run), out, run)


@opens_files
def iman_conover(
    x: MatrixLike,
    correlation: MatrixLike,
    out: Location | None = None,
    *,
    seed: int | None = None,
    **options: Unpack[RunOptions],
) -> Any:
    """x with each column reordered so that the columns have about this Spearman correlation."""
    run, table, target = (
        Options().updated(options),
        real(load(x, "x", table=True), "iman_conover"),
        _correlations(correlation, "correlation"),
    )
    (n, d), labels = table.source.shape, table.cols or target.labels
    if d != target.shape[0] or n < 2:
        raise InputError(
            f"{table.name} has shape {table.shape}, but needs two rows or more of "
            f"{target.shape[0]:,} columns."
        )
    order = matching(target.labels, table.cols, target.name, table.name)
    if order is not None:
        target = replace(target, source=take(target.source, order, order), rows=labels, cols=labels)

    def work(job: Job) -> Result:
        result = job.result(
            Grid.table(n, d, job.tile), np.dtype("f4" if table.source.dtype == "f4" else "f8")
        )
        values = Finite(job.admit(table.source, result.grid), table.name)
        reordering.iman_conover(job, values, survey(job, target), job.seed, result)
        return Result(
            "iman_conover", {"data": Labelled(result, cols=labels, dims=TABLE)}, {"seed": job.seed}
        )

    sizing = Sizing(d, [table.source, target.source], 8 * n * d, rows=n)
    request = Request(
        "iman_conover", sizing, {"x": table, "correlation": target}, {}, True, seed_from(seed)
    )
    return returned(deliver(request, work, out, run), out, run)
