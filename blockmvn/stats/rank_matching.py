"""Iman and Conover's method: give each column the ranks of correlated normal scores."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from blockmvn.factors.choice import factorize
from blockmvn.factors.root import Factorization, Method
from blockmvn.factors.triangular import attempt
from blockmvn.matrices.normals import Stream, Uniforms
from blockmvn.matrices.validation import Covariance, validated
from blockmvn.stats import estimation, whitening
from blockmvn.tiles.arithmetic import double
from blockmvn.tiles.grid import Array, Axis, Grid
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import Source, Target
from blockmvn.tiles.step import Place, Runner, Step, copy
from blockmvn.tiles.views import Mapped


def _scores(tile: Array, _: Place) -> Array:
    """Each column becomes the van der Waerden scores, in the order of its random numbers."""
    scores = ndtri(np.arange(1, len(tile) + 1) / (len(tile) + 1))
    for column in tile.T:
        column[np.argsort(column, kind="stable")] = scores
    return tile


def _arrange(tile: Array, place: Place, *, table: Source) -> Array:
    values = place.spare[: tile.size].reshape(tile.shape)
    table.read(place.rows, place.cols, values)
    for column, own in zip(tile.T, values.T, strict=True):
        own.sort()
        column[np.argsort(column, kind="stable")] = own
    return tile


def _from_spearman(r: Array) -> Array:
    return np.asarray(2 * np.sin(np.pi / 6 * r))


def _target_factor(run: Runner, target: Covariance) -> Factorization:
    """Normals have the rank correlation r at 2 sin(πr/6). Where that is not definite, r will do."""
    adjusted = replace(target, source=Mapped(target.source, _from_spearman))
    return attempt(run, adjusted, double()) or factorize(run, target, Method(double()), run.scratch)


def iman_conover(run: Runner, x: Source, target: Covariance, seed: int, out: Target) -> None:
    (n, d), table = x.shape, out.grid
    columns = Grid(Axis((0, n)), Axis.regular(d, max(1, table.rows.tile * table.cols.tile // n)))
    # Stored in the pieces that both cut it into, a table is cheap to read by rows and by columns.
    pieces = Grid(table.rows, table.cols.merged(columns.cols))
    scores, values, ranked, arranged = (
        run.scratch(name, pieces, double()) for name in ("scores", "values", "ranked", "arranged")
    )
    factor = _target_factor(run, target)
    run.run(Step("read", table, double(), out=values, start=x))
    uniforms = Uniforms(n, d, seed, stream=Stream.ORDER)
    run.run(replace(copy("score", uniforms, scores, _scores), grid=columns, spare=3))
    z: Source = scores
    if n > d + 1:  # then the scores' chance correlation can be taken out
        chance = run.scratch("chance", Grid.square(d, run.tile), double())
        estimation.covariance(run, Labelled(scores), None, None, True, chance)
        if own := attempt(run, validated(run, Labelled(chance)), double()):
            z = white = run.scratch("white", table, double())
            whitening.whiten(run, own, scores, None, white)
    correlated = run.scratch("correlated", table, double())
    factor.root.color(run, z, correlated)
    run.run(Step("write", table, double(), out=ranked, start=correlated))
    finish = partial(_arrange, table=values)
    run.run(replace(copy("arrange", ranked, arranged, finish), grid=columns, spare=3))
    run.run(copy("write", arranged, out))
