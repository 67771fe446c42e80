"""The factor of a semidefinite matrix, with pivots chosen across all of it.

Each pass takes up to a tile's worth of candidates by their remaining variance, eliminates those
that stay within a tenth of the largest anywhere, and computes their columns of L for all variables.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from blockmvn.algorithms.cholesky import WAY_OUT, Factorization, pivot_floor
from blockmvn.algorithms.normals import Uniforms
from blockmvn.algorithms.survey import Covariance, diagonal
from blockmvn.algorithms.tables import double, row_sums, square
from blockmvn.errors import NotPositiveDefiniteError
from blockmvn.tiles import blas
from blockmvn.tiles.grid import Array, Axis, Grid, strips
from blockmvn.tiles.source import DType, Source, Target
from blockmvn.tiles.step import Place, Product, Runner, Step, copy
from blockmvn.tiles.tile import Tile
from blockmvn.tiles.views import Window, conjugate, take


def noise(sigma: Covariance, rank: int) -> float:
    """What rounding can leave of a variance, as a share of it, after `rank` eliminations."""
    arithmetic = pivot_floor(sigma.axis.size + sigma.eliminated, np.dtype(np.float64))
    return arithmetic + min((8 + math.sqrt(rank + sigma.eliminated)) * sigma.precision, 2.5e-4)


def excused(sigma: Covariance, rank: int) -> float:
    """The largest remainder that still counts as zero."""
    return 8 * noise(sigma, rank)


class _Panels(Source):
    """The columns of L so far, side by side."""

    def __init__(self, d: int, panels: list[Source], tile: int, dtype: DType) -> None:
        self.panels, self.dtype = list(panels), dtype
        self.axis = Axis((0, *np.cumsum([panel.shape[1] for panel in panels]).tolist()))
        self.shape, self.chunk = (d, self.axis.size), (tile, tile)
        self.portable = all(panel.portable for panel in panels)
        self.workspace = max((panel.workspace for panel in panels), default=0)

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        for at, part, place in self.axis.cover(cols):
            self.panels[at].read(rows, part, out[:, place])


@dataclass(frozen=True)
class _Choose:
    scales: Array
    least: float

    def __call__(self, tile: Array, place: Place) -> None:
        tile /= self.scales[:, None]
        tile /= self.scales
        (pstrf,) = get_lapack_funcs(("pstrf",), (tile,))
        upper, pivots, rank, _ = pstrf(tile.T, self.least, overwrite_a=True)
        chosen = pivots[: max(rank, 1)] - 1
        lower = upper.T[: len(chosen), : len(chosen)] * self.scales[chosen, None]
        for at, row in enumerate(lower):
            row[at + 1 :] = 0
        place.report = chosen, np.ascontiguousarray(lower)


@dataclass(frozen=True)
class _Divide:
    lower: Array
    rank: Array
    """When each variable is eliminated, counted from this panel's first pivot."""

    def __call__(self, tile: Array, place: Place) -> Tile:
        blas.trsm(tile, self.lower.T.conj(), lower=False)
        when = self.rank[place.rows]
        tile[when < 0] = 0
        for at in np.flatnonzero((when >= 0) & (when < len(self.lower))):
            tile[at] = self.lower[when[at]]
        return tile


@dataclass(frozen=True)
class Largest:
    """Reports a tile's largest entry on the correlation scale, and where it is."""

    rows: Array
    cols: Array

    def __call__(self, tile: Array, place: Place) -> None:
        found = (0.0, 0, 0)
        for band in strips(*tile.shape):
            entries = np.abs(tile[band])
            if self.rows is self.cols and place.rows == place.cols:
                entries = np.tril(entries, band.start)
            with np.errstate(all="ignore"):
                sizes = entries / self.rows[place.rows][band, None] / self.cols[place.cols]
            sizes[entries == 0] = 0  # also beside a variance of 0
            i, j = divmod(int(sizes.argmax()), sizes.shape[1])
            size = float(np.nan_to_num(sizes[i, j], nan=np.inf))
            found = max(found, (size, place.rows.start + band.start + i, place.cols.start + j))
        place.report = found


def remainder(
    run: Runner,
    sigma: Covariance,
    rows: Array,
    cols: Array,
    left: Source,
    right: Source,
    allowed: float,
) -> float:
    """The largest of Σ[rows, cols] − left rightᵀ, which must be no more than `allowed`."""
    grid = Grid.regular((len(rows), len(cols)), (run.tile, run.tile))
    rank = left.shape[1]
    scales = np.sqrt(sigma.variances[rows])
    finish = Largest(scales, scales if rows is cols else np.sqrt(sigma.variances[cols]))
    product = Product(left, conjugate(right), Axis.regular(rank, run.tile))
    start, dtype = take(sigma.source, rows, cols), double(sigma.source)
    reports = run.run(
        Step(
            "remainder",
            grid,
            dtype,
            start=start,
            product=product,
            finish=finish,
            lower=rows is cols,
            reports=True,
        )
    )
    size, i, j = max(reports.values(), default=(0.0, 0, 0))
    if size > allowed:
        raise NotPositiveDefiniteError(
            f"{sigma.name} is not positive semidefinite: given {rank:,} other variables, "
            f"{sigma.called(int(cols[j]))} has no variance left, and yet a covariance with "
            f"{sigma.called(int(rows[i]))}. {WAY_OUT}",
            sigma.position(int(max(rows[i], cols[j]))),
        )
    return float(size)


def refuse_negative(sigma: Covariance, remaining: Array, rank: int) -> None:
    if (bad := (remaining < -excused(sigma, rank) * sigma.variances) | (sigma.variances < 0)).any():
        at, count = int(bad.argmax()), rank + sigma.eliminated
        given = f"given {count:,} other variable{'s' * (count > 1)}, " if count else ""
        raise NotPositiveDefiniteError(
            f"{sigma.name} is not positive semidefinite: {given}{sigma.called(at)} has variance "
            f"{remaining[at]:.3g}. {WAY_OUT}",
            sigma.position(at),
        )


def _eliminate(
    run: Runner, sigma: Covariance, known: _Panels, candidates: Array, least: float, when: Array
) -> Source:
    """The next columns of L. The variables chosen get their turn in `when`."""
    (d, rank), dtype, count = known.shape, known.dtype, len(candidates)
    above = run.scratch("candidates", Grid(Axis((0, count)), known.axis), dtype)
    run.run(copy("gather", take(known, candidates, None), above))
    product = Product(above, conjugate(above), known.axis)
    start = take(sigma.source, candidates, candidates)
    finish = _Choose(np.sqrt(sigma.variances[candidates]), least)
    step = Step(
        "choose",
        Grid.square(count, count),
        dtype,
        start=start,
        product=product,
        finish=finish,
        spare=1,
        reports=True,
    )
    chosen, lower = run.run(step)[0, 0]
    when[candidates[chosen]] = rank + np.arange(len(chosen))
    panel = run.scratch("panel", Grid.regular((d, len(chosen)), (run.tile, run.tile)), dtype)
    pivots = run.scratch("pivots", Grid(panel.grid.cols, known.axis), dtype)
    run.run(copy("gather", conjugate(take(above, chosen, None)), pivots))
    start = take(sigma.source, None, candidates[chosen])
    run.run(
        Step(
            "pivot",
            panel.grid,
            dtype,
            out=panel,
            start=start,
            product=Product(known, pivots, known.axis),
            finish=_Divide(lower, when - rank),
        )
    )
    run.release(above)
    run.release(pivots)
    return panel


def pivoted(run: Runner, sigma: Covariance, room: Callable[[Grid], Target]) -> Factorization:
    d, dtype = sigma.axis.size, double(sigma.source)
    most = max(min(run.tile, 256), run.tile // 2)
    run.reserve(64 * d + 4 * most**2 * dtype.itemsize, "the choice of pivots")
    remaining = diagonal(run, sigma.source, sigma.axis).real.astype(np.float64)
    when, shuffle = np.full(d, d), Uniforms(1, d, 0).block()[0]
    known = _Panels(d, [], run.tile, dtype)
    while len(rest := np.flatnonzero(when == d)):
        rank = known.shape[1]
        refuse_negative(sigma, np.where(when == d, remaining, 0), rank)
        shares = remaining[rest] / np.where(
            sigma.variances[rest] > 0, sigma.variances[rest], np.inf
        )
        # Rounding has both signs, so negative remainders show how large it is.
        floor = min(max(noise(sigma, rank), -8 * shares.min()), excused(sigma, rank))
        if shares.max() <= floor:
            break
        # Near ties are broken at random, because neighbours tend to be alike.
        ranked = np.argsort(-shares * (1 + 1e-3 * shuffle[rest]), kind="stable")
        best, others = ranked[:most], ranked[most:]
        candidates = np.sort(rest[best[shares[best] > floor * 0.99]])
        # A pass stops short of the noise, so that the next can judge it by the signs.
        careful = min(excused(sigma, rank + len(candidates)), shares.max() / 2)
        least = max(floor, careful, shares[others].max(initial=0) / 10)
        panel = _eliminate(run, sigma, known, candidates, least, when)
        remaining -= row_sums(run, panel, Grid.regular(panel.shape, (run.tile, run.tile)), square)
        known = _Panels(d, [*known.panels, panel], run.tile, dtype)
    rank, order = known.shape[1], np.argsort(when, kind="stable")
    lower = room(Grid.regular(known.shape, (run.tile, run.tile)))
    exact = lower if lower.dtype == dtype else run.scratch("ordered", lower.grid, dtype)
    run.run(copy("reorder", take(known, order, None), exact))
    for panel in known.panels:
        run.release(panel)
    below = Window(exact, slice(rank, d), slice(0, rank))
    error = 0.0
    if len(rest):
        error = remainder(run, sigma, rest, rest, below, below, excused(sigma, rank))
    if exact is not lower:
        run.run(copy("write", exact, lower))
    logdet = -math.inf
    if rank == d:
        logdet = 2 * float(np.log(diagonal(run, exact, sigma.axis).real).sum())
    return Factorization(
        lower, run.tile, sigma.variances, logdet, sigma.own_labels, order=order, error=error
    )
