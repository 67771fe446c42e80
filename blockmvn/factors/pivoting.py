"""The factor of a semidefinite matrix, with pivots chosen across all of it.

Each pass takes a few hundred candidates by their remaining variance, eliminates those
that stay within a tenth of the largest anywhere, and computes their columns of L for all variables.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import get_lapack_funcs

from blockmvn.errors import NotPositiveDefiniteError
from blockmvn.factors import advice
from blockmvn.factors.permuted import Permuted
from blockmvn.factors.root import Factorization, Method, Room
from blockmvn.factors.triangular import Triangular, attempt
from blockmvn.factors.truncated import truncated
from blockmvn.matrices import rounding
from blockmvn.matrices.normals import Uniforms
from blockmvn.matrices.validation import Covariance, diagonal
from blockmvn.tiles import blas
from blockmvn.tiles.arithmetic import double, row_sums, square
from blockmvn.tiles.blas import single_thread
from blockmvn.tiles.grid import Array, Axis, Grid, strips
from blockmvn.tiles.source import DType, Source
from blockmvn.tiles.step import Place, Product, Runner, Step, copy
from blockmvn.tiles.tile import Tile
from blockmvn.tiles.views import conjugate

_EXCUSED = 8
"""Typical roundings that a remainder may have and be zero (docs/rounding.md): chosen, as more would
drop real variance and fewer refuse valid matrices."""
_SHUFFLE = 1e-3
"""Shares within this of each other count as tied: chosen, too little to cost stability."""
_PIVOT_RANGE = 10
"""A pivot may be so many times smaller than the best outside its pass: chosen, as more gives fewer
passes but larger entries of L."""
_GATHERED = 2e-3
"""The most of a variance that gathered noise may excuse: chosen, as more hides real faults."""
_SLIGHT = 1e-4
"""The `precision` that is tried for a refused matrix whose digits suggest none: chosen."""
_COARSEST = 0.01
"""No coarser `precision` is advised: chosen, since it would excuse matrices that are just wrong."""


def noise(sigma: Covariance, rank: int) -> float:
    """What rounding can leave of a variance, as a share of it, after `rank` eliminations."""
    given = sigma.eliminated
    return rounding.remainder_floor(sigma.axis.size + given, rank + given, sigma.precision)


def excused(sigma: Covariance, rank: int) -> float:
    """The largest remainder that still counts as zero."""
    return _EXCUSED * noise(sigma, rank)


@dataclass(frozen=True)
class _Limits:
    """When pivoting stops, and what it may leave."""

    scales: Array
    """What remains of each variance is measured in these."""
    allowed: Array | None = None
    """With these, pivoting stops at a remainder of 1, and may leave entries up to √(aᵢ aⱼ).
    Without, `noise` and `excused` say both."""


class _Panels(Source):
    """The columns of L so far, side by side."""

    def __init__(self, d: int, panels: list[Source], tile: int, dtype: DType) -> None:
        self.panels, self.dtype = list(panels), dtype
        self.axis = Axis((0, *np.cumsum([panel.shape[1] for panel in panels]).tolist()))
        self.shape, self.chunk = (d, self.axis.size), (tile, tile)
        self.portable = all(panel.portable for panel in panels)
        self.workspace = max((panel.workspace for panel in panels), default=0)

    def release(self, run: Runner) -> None:
        for panel in self.panels:
            run.release(panel)

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        for at, part, place in self.axis.cover(cols):
            self.panels[at].read(rows, part, out[:, place])


def _pivots(block: Array, scales: Array, least: float) -> tuple[Array, Array]:
    """Those of a block that keep more than `least`, and their triangle of L in its memory."""
    block /= scales[:, None]
    block /= scales
    (pstrf,) = get_lapack_funcs(("pstrf",), (block,))
    with single_thread():
        upper, pivots, rank, _ = pstrf(block.T, least, overwrite_a=True)
    chosen = pivots[: max(rank, 1)] - 1
    lower = upper.T[: len(chosen), : len(chosen)]
    lower *= scales[chosen, None]
    for at, row in enumerate(lower):
        row[at + 1 :] = 0
    return chosen, lower


@dataclass(frozen=True)
class _Divide:
    lower: Array
    """The panel's rows for its own pivots, and below them for those chosen with them."""
    rank: Array
    """When each variable is eliminated, counted from this panel's first pivot."""

    def __call__(self, tile: Array, place: Place) -> Tile:
        blas.trsm(tile, self.lower[: tile.shape[1]].T.conj(), lower=False)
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
    start, dtype = sigma.source.take(rows, cols, tile=run.tile), double(sigma.source)
    step = Step("remainder", grid, dtype, start=start, product=product, lower=rows is cols)
    reports = run.run(replace(step, finish=finish, reports=True))
    size, i, j = max(reports.values(), default=(0.0, 0, 0))
    if size > allowed:
        raise NotPositiveDefiniteError(
            f"{sigma.name} is not positive semidefinite: given {rank:,} other variables, "
            f"{sigma.called(int(cols[j]))} has no variance left, and yet a covariance with "
            f"{sigma.called(int(rows[i]))}. {sigma.way_out}",
            sigma.position(int(max(rows[i], cols[j]))),
        )
    return float(size)


def refuse_negative(sigma: Covariance, remaining: Array, rank: int, allowed: Array) -> None:
    if (bad := remaining < -allowed).any():
        at, count = int(bad.argmax()), rank + sigma.eliminated
        given = f"given {count:,} other variable{'s' * (count > 1)}, " if count else ""
        raise NotPositiveDefiniteError(
            f"{sigma.name} is not positive semidefinite: {given}{sigma.called(at)} has variance "
            f"{remaining[at]:.3g}. {sigma.way_out}",
            sigma.position(at),
        )


def _remaining(run: Runner, sigma: Covariance, known: _Panels, candidates: Array) -> Array:
    """The covariance of the candidates, given the pivots so far."""
    grid, dtype = Grid.square(len(candidates), run.tile), known.dtype
    above = run.scratch("candidates", Grid(grid.rows, known.axis), dtype)
    run.run(copy("gather", known.take(rows=candidates), above))
    start = sigma.source.take(candidates, candidates, tile=run.tile)
    product = Product(above, conjugate(above), known.axis)
    block = run.scratch("block", grid, dtype)
    run.run(Step("choose", grid, dtype, out=block, start=start, product=product))
    values = block.block()
    run.release(block)
    run.release(above)
    return values


def _eliminate(
    run: Runner, sigma: Covariance, known: _Panels, chosen: Array, lower: Array, when: Array
) -> Source:
    """The next columns of L, at most a tile's width."""
    (d, rank), dtype = known.shape, known.dtype
    panel = run.scratch("panel", Grid.regular((d, len(chosen)), (run.tile, run.tile)), dtype)
    pivots = run.scratch("pivots", Grid(panel.grid.cols, known.axis), dtype)
    run.run(copy("gather", conjugate(known.take(rows=chosen)), pivots))
    start = sigma.source.take(cols=chosen, tile=run.tile)
    finish = _Divide(np.ascontiguousarray(lower), when - rank)
    step = copy("pivot", start, panel, finish)
    run.run(replace(step, product=Product(known, pivots, known.axis)))
    run.release(pivots)
    return panel


def _passes(run: Runner, sigma: Covariance, limits: _Limits, most: int, when: Array) -> _Panels:
    """The columns of L, with its rows in the user's order. Each pivot gets its turn in `when`."""
    d, dtype, typical = sigma.axis.size, double(sigma.source), limits.allowed is None
    remaining = diagonal(run, sigma.source, sigma.axis).real.astype(np.float64)
    shuffle, scales = Uniforms(1, d, 0).block()[0], limits.scales
    known = _Panels(d, [], run.tile, dtype)
    try:
        while len(rest := np.flatnonzero(when == d)):
            rank = known.shape[1]
            allowed = excused(sigma, rank) * scales if limits.allowed is None else limits.allowed
            refuse_negative(sigma, np.where(when == d, remaining, 0), rank, np.maximum(allowed, 0))
            shares = remaining[rest] / np.where(scales[rest] > 0, scales[rest], np.inf)
            # Rounding has both signs, so negative remainders show how large it is.
            floor = max(noise(sigma, rank), -_EXCUSED * shares.min())
            floor = min(floor, excused(sigma, rank)) if typical else 1.0
            if shares.max() <= floor:
                break
            # Near ties are broken at random, because neighbours tend to be alike.
            ranked = np.argsort(-shares * (1 + _SHUFFLE * shuffle[rest]), kind="stable")
            best, others = ranked[:most], ranked[most:]
            candidates = np.sort(rest[best[shares[best] > floor * 0.99]])
            # A pass stops short of the noise, so that the next can judge it by the signs.
            careful = min(excused(sigma, rank + len(candidates)), shares.max() / 2) * typical
            least = max(floor, careful, shares[others].max(initial=0) / _PIVOT_RANGE)
            block = _remaining(run, sigma, known, candidates)
            picked, lower = _pivots(block, np.sqrt(scales[candidates]), least)
            chosen = candidates[picked]
            when[chosen] = rank + np.arange(len(chosen))
            for span in Axis.regular(len(chosen), run.tile):
                panel = _eliminate(run, sigma, known, chosen[span], lower[span.start :, span], when)
                grid = Grid.regular(panel.shape, (run.tile, run.tile))
                remaining -= row_sums(run, panel, grid, square)
                known = _Panels(d, [*known.panels, panel], run.tile, dtype)
            del block, lower
    except NotPositiveDefiniteError:
        known.release(run)
        raise
    return known


def _candidates(run: Runner, sigma: Covariance, method: Method) -> int:
    """How many a pass takes, which decides the pivots."""
    tile = method.usual_tile or run.tile
    return min(max(min(tile, 256), tile // 2), sigma.axis.size)


def _pivoted(
    run: Runner, sigma: Covariance, method: Method, room: Room, limits: _Limits
) -> Factorization:
    """It asks for `room` only once the matrix has passed."""
    d = sigma.axis.size
    when = np.full(d, d)
    known = _passes(run, sigma, limits, _candidates(run, sigma, method), when)
    rank, order, rest = known.shape[1], np.argsort(when, kind="stable"), np.flatnonzero(when == d)
    error, slack = 0.0, None
    try:
        below = known.take(rows=rest) if len(rest) else known
        if limits.allowed is not None:
            against = replace(sigma, variances=limits.allowed, known=sigma.rounding)
            slack = limits.allowed * remainder(run, against, rest, rest, below, below, 1.0)
        elif len(rest):
            error = remainder(run, sigma, rest, rest, below, below, excused(sigma, rank))
    except NotPositiveDefiniteError:
        known.release(run)
        raise
    lower = room("lower", Grid.regular(known.shape, (run.tile, run.tile)), method.dtype, 1.0, False)
    run.run(copy("reorder", known.take(rows=order), lower))
    known.release(run)
    logdet = -math.inf
    if rank == d:
        logdet = 2 * float(np.log(diagonal(run, lower, sigma.axis).real.astype(np.float64)).sum())
    root = Permuted(truncated(Triangular(lower, logdet)), order)
    variances, accuracy = np.maximum(sigma.variances, 0), sigma.rounding.accuracy
    return Factorization(root, run.tile, variances, sigma.own_labels, accuracy, error, slack)


def pivoted(run: Runner, sigma: Covariance, method: Method, room: Room) -> Factorization:
    """The factor of a Σ of which pivoting leaves no more than rounding typically does."""
    most = _candidates(run, sigma, method)
    entries = most * (most + min(most, run.tile))
    nbytes = 64 * sigma.axis.size + entries * double(sigma.source).itemsize
    run.reserve(nbytes, "the choice of pivots")
    return _pivoted(run, sigma, method, room, _Limits(sigma.variances))


def semidefinite(
    run: Runner,
    sigma: Covariance,
    method: Method,
    room: Room,
    failure: NotPositiveDefiniteError | None = None,
) -> Factorization:
    """The factor of any Σ that is valid within its noise. Plain Cholesky ended in `failure`."""
    try:
        return pivoted(run, sigma, method, room)
    except NotPositiveDefiniteError as error:
        # The first variable to fail in the user's order is the easier one to understand.
        if not failure or failure._share >= -math.sqrt(excused(sigma, sigma.axis.size)):
            failure = error
    if not definite_with(run, sigma, sigma.rounding.noise):
        raise _blamed(run, sigma, failure) from None
    found = _within_noise(run, sigma, method, room)
    return advice.doubted(found, sigma.name) if found.rank == found.d else found


def definite_with(run: Runner, sigma: Covariance, noise: Array) -> bool:
    """Whether Σ + diag(noise) is definite, apart from variables that are left without variance."""
    variances = diagonal(run, sigma.source, sigma.axis).real + noise
    # A constant stays a row of zeros, whose pivot can be anything that is far below the others.
    least = 1e-200 * max(float(variances.max()), 1e-100)
    raised = sigma.with_diagonal(np.where(variances == 0, least, variances))
    if factor := attempt(run, raised, double(sigma.source)):
        factor.root.release(run, failed=True)
    return factor is not None


def _within_noise(run: Runner, sigma: Covariance, method: Method, room: Room) -> Factorization:
    """The factor of a Σ for which Σ + T is definite: from Σ if that leaves little, else Σ + T."""
    d, known = sigma.axis.size + sigma.eliminated, sigma.rounding
    own = diagonal(run, sigma.source, sigma.axis).real.astype(np.float64)
    floor = np.maximum(known.floor, 4 * (d + 4) * rounding.EPS * own)
    # One relation among all the variables gathers the noise of all in its last pivot.
    allowed = np.maximum(2 * known.noise, np.minimum(d * known.noise, _GATHERED * own))
    try:
        return _pivoted(run, sigma, method, room, _Limits(floor, allowed))
    except NotPositiveDefiniteError:
        raised = sigma.with_diagonal(own + known.noise)
        found = _pivoted(run, raised, method, room, _Limits(2 * known.noise, 4 * known.noise))
        assert found.slack is not None
        return replace(found, slack=found.slack + known.noise)


def _blamed(
    run: Runner, sigma: Covariance, error: NotPositiveDefiniteError
) -> NotPositiveDefiniteError:
    """Says so if coarser rounding than is known would explain the error."""
    if sigma.flaw or sigma.eliminated or sigma.variances.min() <= 0:
        return error
    corner = slice(0, min(sigma.axis.size, 64))
    precision, cause = _SLIGHT, "It is only slightly indefinite, as a difference of matrices can be"
    if count := advice.decimals(sigma.source.block(corner, corner)):
        printed = float(f"{0.5 * 10.0**-count / sigma.variances.min():.1g}")
        if precision < printed < _COARSEST:
            precision, cause = printed, f"Its entries have {count} decimals, which can explain this"
    noise = rounding.inferred(sigma.variances, precision, sigma.source.dtype).noise
    if precision <= sigma.precision or not definite_with(run, sigma, noise):
        return error
    return NotPositiveDefiniteError(
        f"{error} {cause}: if rounding is the cause, open it with precision={precision:g}.",
        error.index,
    )
