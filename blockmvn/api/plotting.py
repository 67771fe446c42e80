"""Gathers the few numbers that a picture needs, and writes it."""

import os
from typing import Any, Unpack

import numpy as np

from blockmvn.api.conditional import Conditional, Variables
from blockmvn.api.factor import as_factor
from blockmvn.api.fit import Fit
from blockmvn.api.fitting import as_fit
from blockmvn.calls.call import current_call, public_call
from blockmvn.calls.guard import check_output
from blockmvn.calls.request import Request
from blockmvn.engine.budget import Workload
from blockmvn.engine.options import RunOptions, whole_number
from blockmvn.errors import InputError
from blockmvn.formats import model_pictures, pictures
from blockmvn.inputs.alignment import matching, positions_of
from blockmvn.inputs.arrays import MatrixLike, covariance_from, in_memory, load, one_of, real
from blockmvn.matrices.kernels import off_sphere
from blockmvn.stats.fitting.variogram import variogram
from blockmvn.stats.thumbnail import pooled
from blockmvn.storage.locations import Location, folder_at
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import SQUARE, Labelled, Labels
from blockmvn.tiles.views import Finite

KINDS = ("scatter", "whitening", "heatmap", "map")
_PIXELS = 600
_DOTS = 5000


def _pair_covariance(sigma: MatrixLike, table: Labelled, pair: Array) -> Array:
    factor = as_factor(sigma)
    matrix = factor._lower if factor else covariance_from(sigma)
    if matrix.shape[0] != table.source.shape[1]:
        raise InputError(
            f"{matrix.name} has {matrix.shape[0]:,} variables, but {table.name} has "
            f"{table.source.shape[1]:,}."
        )
    order = matching(matrix.rows, table.cols, matrix.name, table.name)
    at = pair if order is None else order[pair]
    source = real(matrix, "a scatter plot").source
    block = source.take(at, None if factor else at).block().astype(np.float64)
    return block @ block.T if factor else block


def _scatter(
    table: Labelled, variables: Variables | None, sigma: MatrixLike, whitened: bool
) -> Any:
    n, d = real(table, "a scatter plot").source.shape
    pair = positions_of((0, 1) if variables is None else variables, "variables", d, table.cols)
    if len(pair) != 2 or n < 3:
        raise InputError("a scatter plot needs two `variables` and at least three rows.")
    finite = Finite(table.source, table.name)
    dots = finite.take(np.arange(min(n, _DOTS)), pair).block().astype(np.float64)
    covariance = np.cov(dots.T) if sigma is None else _pair_covariance(sigma, table, pair)
    names = [table.cols[at] if table.cols else f"variable {at}" for at in pair]
    title = f"{len(dots):,} of {n:,} samples" if n > len(dots) else f"{n:,} samples"
    return pictures.scatter(dots, covariance, names, title, whitened)


def _places(
    points: MatrixLike, d: int, labels: Labels | None, name: str
) -> tuple[Array, Labels | None]:
    """Their coordinates in the order of the variables, and the names of those."""
    places = real(load(points, "points"), "a map")
    if places.source.shape not in ((d, 1), (d, 2)):
        raise InputError(
            f"{places.name} has shape {places.shape}, but a map needs {d:,} points of "
            "one or two coordinates. Pick them with `columns`."
        )
    order = matching(places.rows, labels, places.name, name)
    return in_memory(places).reshape(d, -1)[slice(None) if order is None else order], places.cols


def _map(table: Labelled, points: MatrixLike, row: int) -> Any:
    if points is None:
        raise InputError("a map needs `points`, one for each variable.")
    source = real(table, "a map").source
    if table.ndim == 1 or table.dimensions[0] == "variable" != table.dimensions[1][:8]:
        row = whole_number("row", row, 0, source.shape[1] - 1)
        values = source.block(None, slice(row, row + 1))[:, 0]
        labels = table.rows
        title = table.cols[row] if table.cols else table.name
    else:
        row = whole_number("row", row, 0, source.shape[0] - 1)
        values = source.block(slice(row, row + 1))[0]
        labels = table.cols
        title = f"sample {row}"
    coordinates, names = _places(points, len(values), labels, table.name)
    return pictures.field(coordinates, values, names, title)


def _of_array(
    array: Labelled,
    factor: bool,
    kind: str | None,
    variables: Variables | None,
    sigma: MatrixLike,
    points: MatrixLike,
    row: int,
) -> Any:
    if not all(array.source.shape):
        raise InputError(f"{array.name} is empty, so there is nothing to draw.")
    if kind is None:
        table = array.dimensions != SQUARE and not factor and array.source.shape[1] > 1
        kind = "map" if points is not None else "scatter" if table or variables else "heatmap"
    pictures.load()
    if one_of("kind", kind, KINDS) == "heatmap":
        height, width = array.source.shape
        workload = Workload(width, [array.source], returns=pictures.NBYTES, rows=height)
        image = current_call().compute(
            Request("plot", workload, {"source": array}),
            lambda job: pooled(job, array.source, _PIXELS),
        )
        return pictures.heatmap(image, array)
    if kind == "map":
        return _map(array, points, row)
    return _scatter(array, variables, sigma, kind == "whitening")


def _of_fit(fit: Fit, options: RunOptions) -> Any:
    problem, found = fit._problem, None
    if problem.model.kernels:
        residuals = problem.y - problem.mean - np.asarray(fit.coefficients) @ problem.x
        found = variogram(problem.model, fit._values, residuals)
    left = fit.leave_one_out(**options)
    return model_pictures.fit(
        fit._summary(), found, problem.y[problem.back], left.mean, left.variance
    )


def _of_prediction(source: Conditional, points: MatrixLike) -> Any:
    where, names = source._given.where, None
    if points is not None:
        coordinates, names = _places(points, len(source.mean), source.labels, "the prediction")
    elif where:
        coordinates, names = where.coordinates[where.rows], where.names
        coordinates = off_sphere(coordinates) if where.on_sphere else coordinates
    if (points is None and not where) or coordinates.shape[1] > 2:
        raise InputError("a map needs `points` of one or two coordinates, one for each variable.")
    return model_pictures.prediction(coordinates, names, source.mean, np.sqrt(source.variance))


@public_call
def plot(
    source: MatrixLike,
    out: Location | None = None,
    *,
    kind: str | None = None,
    variables: Variables | None = None,
    sigma: MatrixLike = None,
    points: MatrixLike = None,
    row: int = 0,
    **options: Unpack[RunOptions],
) -> Any:
    """Draw samples, a matrix, a factor, a fit or a prediction. It needs the `plot` extra.

    Parameters
    ----------
    source : path, Matrix, array_like, Factor, Fit or Conditional
        Samples, one a row, or for a heat map any matrix. A factor stands for its L. A fit shows
        the variogram of its residuals and its leave-one-out errors, and a `Conditional` maps of
        its mean and standard deviation.
    out : path or URL, optional
        A .png or .svg file.
    kind : {"scatter", "whitening", "heatmap", "map"}, optional
        Two variables in the first 5,000 rows, with their 50%, 90% and 99% ellipses; the same
        beside that pair whitened; the means of at most 600 × 600 blocks; or one row over `points`.
        By default a map if there are `points`, a scatter plot for a table or if there are
        `variables`, and else a heat map.
    variables : pair of int or str, optional
        The two to scatter, by position or by label. By default the first two.
    sigma : path, Matrix, array_like or Factor, optional
        The covariance of the ellipses. By default that of the rows drawn.
    points : path or array_like, shape (d, 1) or (d, 2), optional
        For a map, where each variable is.
    row : int, default 0
        For a map, the sample to show; or the column, if the rows of `source` are the variables.
    **options
        `memory`, `workers`, `tile`, `scheduler`, `scratch`, `progress` and `overwrite`: see
        "Run options" in docs/reference.md.

    Returns
    -------
    matplotlib.figure.Figure or None
        The figure, unless it went to `out`.

    Raises
    ------
    BlockMVNError
        If Matplotlib is not installed, if `out` has another suffix or holds another picture and
        `overwrite` is not set, or if `source` is empty or does not suit `kind`.

    Examples
    --------
    >>> from pathlib import Path
    >>> import blockmvn as bm
    >>> bm.plot(bm.toeplitz([3, 2, 1]), "sigma.png", kind="heatmap")
    >>> Path("sigma.png").read_bytes()[1:4]
    b'PNG'
    """
    call, fit = current_call(), as_fit(source)
    suffix = os.path.splitext("" if out is None else folder_at(out).path)[1].lower()
    if out is not None:
        one_of("the suffix of `out`", suffix, (".png", ".svg"))
    if fit or isinstance(source, Conditional):
        for name, value in {
            "kind": kind,
            "variables": variables,
            "sigma": sigma,
            "row": row or None,
            "points": points if fit else None,
        }.items():
            if value is not None:
                raise InputError(
                    f"a fit or a prediction has its own picture, so leave out `{name}`."
                )
        pictures.load()
        figure = _of_fit(fit, options) if fit else _of_prediction(source, points)
    else:
        factor = as_factor(source)
        array = factor._lower if factor else load(source, "the matrix")
        if out is not None:
            check_output(folder_at(out), str(out), {"source": array})
        figure = _of_array(array, bool(factor), kind, variables, sigma, points, row)
    if out is None:
        return figure
    place = folder_at(out)
    data = pictures.render(figure, suffix[1:])
    parent, _, name = place.path.rpartition("/")
    folder = place.at(parent or "/")
    if place.names() or (
        folder.exists(name) and not call.options.overwrite and folder.read(name) != data
    ):
        raise InputError(
            f"{out} already exists. Choose another output, or replace a picture with `overwrite`."
        )
    folder.make()
    folder.put(name, data)
    return None
