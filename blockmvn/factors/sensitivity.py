"""How much a factor magnifies errors, from a few vectors that pass through it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from blockmvn.factors.root import Factorization
from blockmvn.matrices import rounding
from blockmvn.matrices.normals import Normals
from blockmvn.tiles.arithmetic import double, square
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.source import Portable
from blockmvn.tiles.step import Runner

_SEED = 0x70726F6265
_PROBES = 4
"""Random vectors that estimate the trace: chosen, as each more makes the first solve dearer."""
_TYPICAL = 0.02
"""Independent errors of this share of the largest do as much harm. On kernels in one to three
dimensions it was 0.007 to 0.055."""
_SHORTFALL = 0.01
"""Probes give less than this share of the trace once in 5,000 times: P(χ²₄ < 0.04) = 2e-4."""


def on_pivots(factor: Factorization, values: Array) -> Array:
    """Of one value for each variable, those of the pivots, in their order."""
    return np.asarray(values[factor.root.order[: factor.rank]])


def solved(run: Runner, factor: Factorization, rows: Array) -> Array:
    """Σ⁻¹ times each of a few rows, for the pivots and in their order."""
    grid = Grid.table(len(rows), factor.rank, run.tile)
    x = run.scratch("solved", grid, double(factor.root, rows))
    factor.root.core.solve(run, Portable(rows), x)
    values = x.block()
    run.release(x)
    return values


def whitened_errors(run: Runner, factor: Factorization, sizes: Array, count: int) -> Array:
    """R⁻¹ times `count` rows of random errors, of these `sizes` for the variables."""
    run.reserve(3 * count * factor.rank * double(factor.root).itemsize, "the estimate of errors")
    errors = Normals(count, factor.rank, _SEED).block()
    errors *= on_pivots(factor, sizes)
    z = run.scratch("probes", Grid.table(count, factor.rank, run.tile), double(factor.root))
    factor.root.core.whiten(run, Portable(errors), z, "probe")
    values = z.block()
    run.release(z)
    return values


def _power(apply: Callable[[Array], Array], vector: Array, passes: int) -> tuple[float, Array]:
    growth = 0.0
    for _ in range(passes):
        with np.errstate(all="ignore"):
            vector = apply(vector / np.linalg.norm(vector))
            growth = float(np.linalg.norm(vector))
        if not math.isfinite(growth):
            return math.inf, vector
    return growth, vector


def weakest(run: Runner, factor: Factorization, passes: int) -> tuple[float, Array]:
    """The smallest eigenvalue of the pivots' correlations, from above, and its vector as a row."""
    scales = np.sqrt(on_pivots(factor, factor.variances))
    start = Normals(1, factor.rank, 0).block()
    growth, vector = _power(lambda row: scales * solved(run, factor, scales * row), start, passes)
    return 1 / growth, vector


@dataclass(frozen=True)
class Extremes:
    """The smallest and the largest eigenvalue of the pivots' correlations."""

    smallest: float
    largest: float

    @property
    def condition(self) -> float:
        return max(1.0, self.largest / self.smallest) if self.smallest else math.inf


def extremes(run: Runner, factor: Factorization) -> Extremes:
    """Each within a factor of 3.

    A random start has about 1/d of its square in the extreme direction, and each pass gains a
    factor of 9 on all that is further off than that.
    """
    run.reserve(6 * factor.rank * double(factor.root).itemsize, "the estimate of errors")
    passes = 3 + math.ceil(math.log10(factor.rank))
    core, scales = factor.root.core, np.sqrt(on_pivots(factor, factor.variances))

    def apply(row: Array) -> Array:
        return np.asarray(core.times(run, core.times(run, row / scales), adjoint=True) / scales)

    largest = _power(apply, Normals(1, factor.rank, _SEED).block(), passes)[0]
    return Extremes(weakest(run, factor, passes)[0], largest)


def _trace(run: Runner, factor: Factorization) -> float:
    """Of the inverse of the pivots' correlations."""
    with np.errstate(all="ignore"):
        errors = whitened_errors(run, factor, np.sqrt(factor.variances), _PROBES)
        return float(square(errors).sum()) / _PROBES


def divergence(run: Runner, factor: Factorization, error: float) -> float:
    """¼‖R⁻¹ E R⁻ᵀ‖², for the errors E that compression leaves, the largest of which is `error`."""
    return (_TYPICAL * error * _trace(run, factor)) ** 2 / 4


def plainly_sound(run: Runner, factor: Factorization) -> bool:
    """Whether one pass shows that solves keep their digits.

    The trace of the inverse bounds its largest eigenvalue.
    """
    root = factor.root.core
    together = min(factor.rank, root.locality or factor.rank)
    known = rounding.relative_error(root.floor, together, factor.inexact, factor.root.dtype)
    if known < rounding.FEW_DIGITS:
        return True
    smallest = _SHORTFALL / _trace(run, factor)
    error = rounding.relative_error(smallest, factor.rank, factor.inexact, factor.root.dtype)
    return error < rounding.FEW_DIGITS
