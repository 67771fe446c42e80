"""The Cholesky factor Σ = L Lᴴ: its verbs, and how it is computed tile by tile."""

import math
from collections.abc import Callable
from copy import copy as shallow_copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from blockmvn.errors import NotPositiveDefiniteError
from blockmvn.factors import advice, sensitivity
from blockmvn.factors.root import Factorization, Root
from blockmvn.matrices import rounding
from blockmvn.matrices.toeplitz import identity
from blockmvn.matrices.validation import Covariance, diagonal, lower_share
from blockmvn.tiles import blas
from blockmvn.tiles.arithmetic import double, row_sums, square, times
from blockmvn.tiles.grid import Array, Axis, Grid
from blockmvn.tiles.labelled import SQUARE, Labelled
from blockmvn.tiles.source import DType, Portable, Source, Target
from blockmvn.tiles.step import Finish, Place, Product, Runner, Step, Terms, copy
from blockmvn.tiles.tile import Tile, flush_tiny, is_zero
from blockmvn.tiles.views import Mirrored, conjugate

_SUSPECT = 1e-2
"""No pivot with more than this share of its variance is taken for magnified rounding. It was
chosen: a larger share would send more ordinary matrices through two extra solves."""


class Triangular(Root):
    """R = L, lower triangular, in tiles."""

    triangular = True

    def __init__(self, lower: Source, logdet: float) -> None:
        super().__init__(lower.shape, lower.dtype, logdet)
        self.lower = lower

    def color(self, run: Runner, z: Source, out: Target, finish: Finish | None = None) -> None:
        run.run(color_step(self.lower, z, out, finish))

    def whiten(self, run: Runner, x: Source, out: Target, name: str = "whiten") -> None:
        run.run(forward_step(name, self.lower, x, out))

    def whiten_adjoint(self, run: Runner, z: Source, out: Target, name: str = "backward") -> None:
        run.run(_backward(name, conjugate(self.lower), z, out))

    def _upper(self, run: Runner, grid: Grid, dtype: DType) -> Target:
        """L⁻ᵀ in scratch."""
        count = len(grid.rows)
        upper = run.scratch("upper", grid, dtype, (count + 1) / (2 * count))
        step = forward_step("invert", self.lower, identity(self.d), upper)
        run.run(replace(step, first=np.arange(count)))
        return upper

    def precisions(self, run: Runner) -> Array:
        grid = Grid.square(self.d, run.tile)
        upper = self._upper(run, grid, double())
        found = row_sums(run, upper, grid, square)
        run.release(upper)
        return found

    def inverse(self, run: Runner, out: Target) -> None:
        """Σ⁻¹ = W Wᵀ, where W = L⁻ᵀ is upper triangular. That is a third of the work of solves."""
        grid, first = out.grid, np.arange(len(out.grid.rows))
        upper = self._upper(run, grid, out.dtype)
        product = Product(conjugate(upper), upper, grid.cols, sign=+1.0)
        step = Step("multiply", grid, out.dtype, product=product, lower=True, first=first)
        run.run(replace(step, out=Mirrored(out)))
        run.release(upper)

    def times(self, run: Runner, rows: Array, *, adjoint: bool = False) -> Array:
        lower = conjugate(self.lower) if adjoint else self.lower
        grid = Grid.regular(self.shape, (run.tile, run.tile))
        return times(run, Portable(rows), lower, grid, transpose=adjoint)

    def arrays(self) -> dict[str, Labelled]:
        return {"data": Labelled(self.lower, "L", dims=SQUARE)}

    def conjugate(self) -> Root:
        return Triangular(conjugate(self.lower), self.logdet)

    def matrix(self) -> Source:
        return self.lower

    def extensible(self) -> Source:
        return self.lower

    def admitted(self, run: Runner, tile: int) -> Self:
        root = shallow_copy(self)
        root.lower = run.admit(self.lower, Grid.regular(self.shape, (tile, tile)))
        return root


def color_step(lower: Source, z: Source, out: Target, finish: Finish | None) -> Step:
    """X[i,j] = finish(Σₖ Z[i,k] L[j,k]ᵀ), for k ≤ j."""
    inner = Axis.regular(lower.shape[1], out.grid.cols.tile)
    product = Product(z, lower, inner, sign=+1.0, terms=Terms.THROUGH_J)
    return Step("sample", out.grid, out.dtype, out=out, product=product, finish=finish)


def _divide(tile: Array, place: Place, *, lower: bool = False) -> Array | None:
    """tile × pivot⁻¹, by substitution."""
    if is_zero(tile):
        return None
    if not isinstance(place.pivot, np.ndarray):
        raise TypeError("the diagonal tile of a factor must be dense")
    blas.trsm(tile, place.pivot, lower=lower, lead=0 if place.cols.start else blas.leading(tile))
    return tile


def forward_step(name: str, lower: Source, b: Source, x: Target) -> Step:
    """X Lᵀ = B:  X[i,j] = (B[i,j] − Σₖ X[i,k] L[j,k]ᵀ) L[j,j]⁻ᵀ, for k < j."""
    product = Product(x, lower, x.grid.cols, terms=Terms.BEFORE_J)
    return Step(name, x.grid, x.dtype, out=x, start=b, product=product, finish=_divide)


def _backward(name: str, lower: Source, b: Source, x: Target) -> Step:
    """X L = B:  X[i,j] = (B[i,j] − Σₖ X[i,k] L[k,j]) L[j,j]⁻¹, for k > j, from the last j."""
    grid = Grid(x.grid.rows, x.grid.cols.reversed())
    product = Product(x, lower, grid.cols, terms=Terms.BEFORE_J, transpose=False)
    finish = partial(_divide, lower=True)
    return Step(name, grid, x.dtype, out=x, start=b, product=product, finish=finish)


def _scales(sizes: Array) -> Array:
    return np.asarray(np.sqrt(np.maximum(sizes, 1e-300)))


def factor_tile(tile: Array, sizes: Array, lead: int = 0) -> int:
    """Factor a diagonal tile whose variances had these sizes. Gives the count of good pivots."""
    scales = _scales(sizes)
    flush_tiny(tile, scales * math.sqrt(sizes.min()) + 1e-300)
    if (good := blas.potrf(tile, lead)) == len(tile):
        flush_tiny(tile, scales, lower=True)
    return good


@dataclass(frozen=True)
class _Finish:
    sigma: Covariance
    floor: float

    def __call__(self, tile: Array, place: Place) -> Tile:
        sizes = np.abs(self.sigma.variances[place.rows])
        if place.rows != place.cols:
            scales, least = _scales(sizes), np.abs(self.sigma.variances[place.cols]).min()
            flush_tiny(tile, scales * math.sqrt(least) + 1e-300)
            if (divided := _divide(tile, place)) is not None:
                flush_tiny(divided, scales)
            return divided
        good = factor_tile(tile, sizes, 0 if place.cols.start else blas.leading(tile))
        remaining = tile.diagonal().real.astype(np.float64)
        remaining[:good] **= 2
        # potrf passes NaN, and pivots that are positive only by rounding.
        bad = ~(remaining > self.floor * sizes)
        bad[good:] = True
        if bad.any():
            at = int(bad.argmax())
            raise self._error(place.rows.start + at, float(remaining[at]))
        return tile

    def _error(self, index: int, remaining: float) -> NotPositiveDefiniteError:
        given = f"given the {index:,} variable{'s' * (index > 1)} before it, " if index else ""
        variance = abs(float(self.sigma.variances[index]))
        what = "semidefinite" if remaining < -self.floor * variance else "definite"
        return NotPositiveDefiniteError(
            f"{self.sigma.name} is not positive {what}: {given}{self.sigma.called(index)} "
            f"has variance {remaining:.3g}. {self.sigma.way_out}",
            self.sigma.position(index),
            remaining / variance if variance else -float(remaining < 0),
        )


def cholesky_step(sigma: Covariance, factor: Target) -> Step:
    """L[i,j] = (Σ[i,j] − Σₖ L[i,k] L[j,k]ᵀ) L[j,j]⁻ᵀ, for k < j."""
    floor = rounding.pivot_floor(sigma.axis.size + sigma.eliminated, factor.dtype)
    return Step(
        "factor",
        sigma.grid,
        factor.dtype,
        out=factor,
        start=sigma.source,
        product=Product(factor, conjugate(factor), sigma.axis, terms=Terms.BEFORE_J),
        finish=_Finish(replace(sigma, known=None), floor),
        lower=True,
        first=sigma.first,
    )


def logdet_of(pivots: Array) -> float:
    return 2 * float(np.log(np.ascontiguousarray(pivots)).sum())


def least_share(pivots: Array, variances: Array) -> float:
    return float((pivots**2 / variances).min())


def cholesky(run: Runner, sigma: Covariance, factor: Target, *steps: Step) -> Factorization:
    """By `cholesky_step`, unless other `steps` fill `factor`."""
    for step in steps or [cholesky_step(sigma, factor)]:
        run.run(step)
    pivots = diagonal(run, factor, sigma.axis).real.astype(np.float64, copy=False)
    if run.dry:
        return Factorization(Triangular(factor, 0.0), run.tile, sigma.variances, sigma.own_labels)
    root, least = Triangular(factor, logdet_of(pivots)), least_share(pivots, sigma.variances)
    found = Factorization(root, run.tile, sigma.variances, sigma.own_labels, least_pivot=least)
    return replace(found, accuracy=sigma.rounding.accuracy)


def copy_lower(run: Runner, lower: Source, out: Target, first: Array) -> None:
    """The tiles from `first` to the diagonal. All others are zero."""
    run.run(replace(copy("write", lower, out), lower=True, first=first))


def attempt(run: Runner, sigma: Covariance, dtype: DType) -> Factorization | None:
    """A factor in scratch, if the matrix is definite."""
    lower = run.scratch("attempt", sigma.grid, dtype, lower_share(sigma.first))
    try:
        return cholesky(run, sigma, lower)
    except NotPositiveDefiniteError:
        run.release(lower, failed=True)
        return None


def _is_tiny(least: float, dtype: DType) -> bool:
    return least <= math.sqrt(np.finfo(dtype).eps)


def plainly_definite(least: float, d: int, dtype: DType, accuracy: Callable[[], float]) -> bool:
    """Whether the `least` pivot leaves no room for a tiny eigenvalue of the correlations."""
    if least > _SUSPECT:
        return True
    return not _is_tiny(least, dtype) and least > d * rounding.indistinct(d, accuracy())


def judged(run: Runner, sigma: Covariance, factor: Factorization) -> Factorization | None:
    """`factor`, unless it passed only by the rounding of the factorization itself.

    A singular matrix can pass with a pivot that is rounding, magnified by up to d. So where the
    pivots leave room for a tiny eigenvalue of the correlations, the smallest is estimated.
    """
    d, dtype = factor.d, factor.root.dtype
    if plainly_definite(factor.least_pivot, d, dtype, lambda: factor.accuracy):
        return factor
    if factor.root.floor > (indistinct := rounding.indistinct(d, factor.accuracy)):
        return factor
    tiny = _is_tiny(factor.least_pivot, dtype)
    smallest = sensitivity.weakest(run, factor, 2)[0]
    if tiny and smallest <= rounding.eigenvalue_floor(d + sigma.eliminated, dtype):
        return None
    return factor if smallest > indistinct else advice.doubted(factor, sigma.name)


def extend(run: Runner, sigma: Covariance, old: Factorization, factor: Target) -> Factorization:
    """A row of L depends only on the rows above it, so the old factor's whole tile rows stay."""
    flaw = "`extend` needs a definite matrix. Use `cholesky`, which takes singular ones."
    sigma, lower = replace(sigma.jittered(old.jitter or 0.0), flaw=flaw), old.root.extensible()
    step, count = cholesky_step(sigma, factor), len(sigma.axis)
    kept = min(old.d // sigma.axis.tile, count - 1)
    factor.share(lower, kept)
    keep = replace(step, name="keep", start=lower, product=None, finish=None, only=range(kept))
    found = cholesky(run, sigma, factor, keep, replace(step, only=range(kept, count)))
    found = replace(found, jitter=old.jitter)
    return judged(run, sigma, found) or advice.doubted(found, sigma.name)
