"""Σ = L Lᵀ, tile by tile."""

from dataclasses import dataclass

import numpy as np

from blockmvn import messages
from blockmvn.algorithms.survey import Covariance, diagonal
from blockmvn.errors import NotPositiveDefiniteError
from blockmvn.tiles import blas
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import Labels
from blockmvn.tiles.source import DType, Source, Target
from blockmvn.tiles.step import Place, Product, Runner, Step, Terms
from blockmvn.tiles.tile import is_zero


@dataclass(frozen=True)
class Factorization:
    """A finished factor."""

    lower: Source
    tile: int
    variances: Array
    logdet: float
    labels: Labels | None

    @property
    def d(self) -> int:
        return self.lower.shape[0]

    @property
    def rank(self) -> int:
        return self.lower.shape[1]


def pivot_floor(d: int, dtype: DType) -> float:
    """The share of a variance below which what remains of it is the arithmetic's own rounding."""
    return 4 * (d + 4) * float(np.finfo(dtype).eps)


def divide(tile: Array, place: Place, *, lower: bool = False) -> Array | None:
    """tile × pivot⁻¹, by substitution."""
    if is_zero(tile):
        return None
    if not isinstance(place.pivot, np.ndarray):
        raise TypeError("the diagonal tile of a factor must be dense")
    blas.trsm(tile, place.pivot, lower=lower)
    return tile


@dataclass(frozen=True)
class _Finish:
    variances: Array
    floor: float
    name: str
    labels: Labels | None

    def __call__(self, tile: Array, place: Place) -> Array | None:
        if place.rows != place.cols:
            return divide(tile, place)
        good = blas.potrf(tile)
        remaining = tile.diagonal().real.astype(np.float64)
        remaining[:good] **= 2
        # potrf passes NaN, and pivots that are positive only by rounding.
        bad = ~(remaining > self.floor * np.abs(self.variances[place.rows]))
        bad[good:] = True
        if bad.any():
            at = int(bad.argmax())
            raise self._error(place.rows.start + at, float(remaining[at]))
        return tile

    def _error(self, index: int, remaining: float) -> NotPositiveDefiniteError:
        given = f"given the {index:,} variable{'s' * (index > 1)} before it, " if index else ""
        return NotPositiveDefiniteError(
            f"{self.name} is not positive definite: {given}{messages.variable(index, self.labels)} "
            f"has variance {remaining:.3g}. Check that variable's row and column.",
            index,
        )


def cholesky_step(sigma: Covariance, factor: Target) -> Step:
    """L[i,j] = (Σ[i,j] − Σₖ L[i,k] L[j,k]ᵀ) L[j,j]⁻ᵀ, for k < j."""
    floor = pivot_floor(sigma.axis.size, factor.dtype)
    return Step(
        "factor",
        sigma.grid,
        factor.dtype,
        out=factor,
        start=sigma.source,
        product=Product(factor, factor, sigma.axis, terms=Terms.BEFORE_J),
        finish=_Finish(sigma.variances, floor, sigma.name, sigma.labels),
        lower=True,
        first=sigma.first,
    )


def cholesky(run: Runner, sigma: Covariance, factor: Target) -> Factorization:
    run.run(cholesky_step(sigma, factor))
    pivots = diagonal(run, factor, sigma.axis).real.astype(np.float64)
    logdet = 2 * float(np.log(pivots).sum())
    return Factorization(factor, run.tile, sigma.variances, logdet, sigma.labels)
