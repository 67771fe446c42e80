"""Whether a factor, or a sample, belongs to a covariance."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from blockmvn.errors import InputError, OffSupportError
from blockmvn.factors.compressed import measured_error
from blockmvn.factors.neighbors import checking as regressions
from blockmvn.factors.permuted import Permuted
from blockmvn.factors.root import Factorization
from blockmvn.factors.sensitivity import whitened_errors
from blockmvn.matrices.normals import Normals
from blockmvn.matrices.validation import Covariance
from blockmvn.stats.products import Multiplier
from blockmvn.stats.whitening import whiten
from blockmvn.tiles.arithmetic import Membership, double, row_sums, square, times
from blockmvn.tiles.grid import Array, Axis, Grid
from blockmvn.tiles.labelled import rounding_of
from blockmvn.tiles.source import Source, View
from blockmvn.tiles.step import Place, Product, Runner, Step
from blockmvn.tiles.views import Mapped, Transposed

PROBES = 8
"""Random vectors for an estimate: chosen, as more steady it but take memory and time."""
_PROBE_ENTRIES = 2**21
"""Longer probes are taken a few at a time."""
FALSE_ALARM = 1e-6
"""The chance that right samples fail: chosen, as less would miss smaller faults."""
_SEED = 0x626C6F636B6D766E
_ENTRY_ROUNDING = 64
"""Epsilons of its dtype by which an entry of L Lᵀ may be off: chosen, as more would pass a damaged
factor and fewer fail a sound one."""
_SUM_ROUNDING = 16
"""Epsilons for each term of the check's own sums in float64: chosen, by the same trade."""
_ALL_PAIRS, _PAIR_TILES = 30_000, 100
"""A nearest-neighbour factor with more variables has only the pairs in so many tiles compared."""
_BIAS = 0.1
"""The share of a test's own spread that rounding may add: chosen, as more gives false alarms."""
_BLUR_ROOM = 100
"""So many times its estimated blur is allowed a variable: chosen, since the estimate is rough."""


@dataclass(frozen=True)
class Residual:
    size: float
    """The largest norm of a row of L Lᵀ − Σ, on the correlation scale, as estimated by probes."""
    allowed: float
    variable: int

    @property
    def ok(self) -> bool:
        return self.size <= self.allowed


def _by_blocks(
    run: Runner, factor: Factorization, sigma: Covariance, order: Array | None
) -> Residual:
    gap, variable = regressions.largest_gap(run, factor, sigma, order)
    return Residual(gap, regressions.ALLOWED + 4 * sigma.rounding.accuracy, variable)


def residual(run: Runner, factor: Factorization, sigma: Covariance) -> Residual:
    """v (L Lᵀ − Σ) for a few random rows v, in O(d²). A nearest-neighbour factor goes by blocks."""
    if factor.root.by_neighbors:
        return _by_blocks(run, factor, sigma, None)
    d, root, multiplied = factor.d, factor.root, Multiplier(run, sigma.source)
    added = (factor.jitter or 0.0) * sigma.variances
    sigma = sigma.jittered(factor.jitter or 0.0)
    batch = max(1, min(PROBES, _PROBE_ENTRIES // d))
    run.reserve(8 * batch * d * 16, "the probes")
    scales = np.sqrt(np.maximum(np.abs(sigma.variances), factor.variances))
    entry = _ENTRY_ROUNDING * float(np.finfo(factor.root.dtype).eps) + 3 * factor.error
    if factor.slack is not None:
        scales = np.maximum(scales, np.sqrt(3 * factor.slack / entry))
    scales[scales == 0] = scales.max() or 1.0
    squares = np.zeros(d)
    for some in Axis.regular(PROBES, batch):
        probes = Normals(PROBES, d, _SEED).block(some) / scales
        gaps = root.times(run, root.times(run, probes), adjoint=True)
        gaps = gaps - multiplied(probes).conj() - added * probes
        squares += square(gaps / scales).sum(axis=0)
    norms = np.nan_to_num(np.sqrt(squares / PROBES), nan=np.inf)
    allowed = math.sqrt(d) * entry + _SUM_ROUNDING * d * float(np.finfo(np.float64).eps)
    return Residual(float(norms.max()), allowed, int(root.order[norms[root.order].argmax()]))


def compare(
    run: Runner, factor: Factorization, sigma: Covariance, order: Array | None, tiles: int | None
) -> tuple[Residual, float | None]:
    """The residual, and a compressed root's largest error in so many tiles or all.

    `order` gives the place in Σ of each of the factor's variables, if they differ.
    """
    if factor.root.by_neighbors:
        return _by_blocks(run, factor, sigma, order), None
    if order is not None:
        root = Permuted(factor.root, order)
        slack = None if factor.slack is None else factor.slack[root.rows]
        factor = replace(factor, root=root, variances=factor.variances[root.rows], slack=slack)
    error = measured_error(run, factor, sigma, tiles)
    return residual(run, factor, sigma), error


def _correlations(tile: Array, place: Place, *, norms: Array) -> None:
    if place.rows == place.cols:
        for at, row in enumerate(tile):
            row[at:] = 0
    total = 2 * float(tile.sum())
    tile /= norms[place.rows, None]
    tile /= norms[place.cols]
    place.report = float(np.abs(tile, out=tile).max()), total


class _Parts(View):
    """Circular complex normals as real ones: each row's real part, then its imaginary part."""

    def __init__(self, base: Source, grid: Grid) -> None:
        super().__init__(base)
        self.shape = (2 * base.shape[0], base.shape[1])
        self.dtype = np.dtype(np.float64)
        self.workspace += 32 * grid.rows.tile * grid.cols.tile

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        block = self.base.block(slice(rows.start // 2, (rows.stop + 1) // 2), cols)
        at = np.arange(rows.start, rows.stop)
        for odd, part in enumerate((block.real, block.imag)):
            out[at % 2 == odd] = part[at[at % 2 == odd] // 2 - rows.start // 2]
        out *= math.sqrt(2)


def _chi_square(statistic: Array | float, freedom: float) -> Array:
    """Two-sided p-values."""
    return np.asarray(
        2 * np.minimum(special.chdtr(freedom, statistic), special.chdtrc(freedom, statistic))
    )


def _blur(run: Runner, factor: Factorization, x: Source, mean: Array | None) -> Array:
    """The variance that rounding adds to each whitened variable."""
    eps = max(rounding_of(x.dtype), rounding_of(factor.root.dtype))
    errors = eps**2 * (4 * factor.variances + (0 if mean is None else square(mean)))
    if eps > rounding_of(factor.root.dtype):  # they came from another, coarser factor
        errors += eps * factor.variances
    return np.asarray(square(whitened_errors(run, factor, np.sqrt(errors), PROBES)).mean(axis=0))


def fit(run: Runner, factor: Factorization, x: Source, mean: Array | None) -> dict[str, float]:
    """P-values of exact tests that the whitened rows are independent standard normals.

    Each is multiplied by the number of comparisons within its test (Bonferroni). A whitened
    variable that is partly the samples' own rounding is only checked not to be far too large.
    """
    n, d = x.shape[0], factor.rank
    grid = Grid.table(n, d, run.tile)
    whitened = run.scratch("whitened", grid, double(factor.root, x, mean))
    try:
        whiten(run, factor, x, mean, whitened)
    except OffSupportError:
        return {"the exact relations between the variables": 0.0}
    if not d:
        return {}
    blur = _blur(run, factor, x, mean)
    # A bias in the variances shows in their sum, whose own spread is about 1/√(n d).
    clear = blur < _BIAS / math.sqrt(n * d)
    z: Source = whitened
    if not clear.all():
        squares = times(run, Membership(n), Mapped(z, square), grid)[0].real
        if (squares / (1 + _BLUR_ROOM * blur) > special.chdtri(n, FALSE_ALARM / 100 / d)).any():
            return {"a variable's variance": 0.0}
        z, d = z.take(cols=np.flatnonzero(clear)), int(clear.sum())
        grid = Grid.table(n, d, run.tile)
    if not d:
        raise InputError(
            "the samples are rounded too coarsely to show their spread about the mean, so they "
            "cannot be checked. Draw them in float64, or without the mean."
        )
    if z.dtype.kind == "c":
        z, n, grid = _Parts(z, grid), 2 * n, Grid.table(2 * n, d, run.tile)
    sums = times(run, Membership(n), z, grid)[0] / math.sqrt(n)
    squares = times(run, Membership(n), Mapped(z, square), grid)[0]
    found = {
        "a variable's mean": d * special.erfc(np.abs(sums).max() / math.sqrt(2)),
        "the means together": special.chdtrc(d, square(sums).sum()),
        "a variable's variance": d * _chi_square(squares, n).min(),
        "the variances together": _chi_square(squares.sum(), n * d),
    }
    if d > 1 and n > 1:
        columns = Transposed(z)
        finish = partial(_correlations, norms=np.sqrt(np.maximum(squares, 1e-300)))
        product = Product(columns, columns, grid.rows, sign=+1.0)
        step = Step("compare", Grid(grid.cols, grid.cols), z.dtype, product=product, lower=True)
        step = replace(step, finish=finish, reports=True)
        if some := d > _ALL_PAIRS and factor.root.by_neighbors:
            stride = -(-len(grid.cols) // _PAIR_TILES)
            step = replace(step, picked={i: i for i in range(0, len(grid.cols), stride)})
        largest, totals = zip(*(report for _, report in sorted(run.run(step).items())), strict=True)
        total = (
            square(row_sums(run, z, grid, np.real)).sum() if some else sum(totals) + squares.sum()
        )
        tail = special.betainc((n - 1) / 2, 0.5, max(0.0, 1 - max(largest) ** 2))
        found["a pair's correlation"] = d * (d - 1) / 2 * tail
        found["the correlations together"] = _chi_square(max(0.0, total) / d, n)
    return {test: min(1.0, float(np.nan_to_num(p))) for test, p in found.items()}
