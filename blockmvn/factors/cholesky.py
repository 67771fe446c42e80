"""Σ = L Lᵀ, tile by tile."""

from dataclasses import dataclass, replace

import numpy as np

from blockmvn.errors import NotPositiveDefiniteError
from blockmvn.factors.substitution import divide
from blockmvn.matrices.rounding import pivot_floor
from blockmvn.matrices.validation import Covariance, diagonal, lower_share
from blockmvn.tiles import blas
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.labelled import Labels
from blockmvn.tiles.source import DType, Source, Target
from blockmvn.tiles.step import Place, Product, Runner, Step, Terms
from blockmvn.tiles.tile import Tile, flush_tiny
from blockmvn.tiles.views import conjugate


@dataclass(frozen=True)
class Factorization:
    """A finished factor."""

    lower: Source
    """d × rank and lower triangular, with its rows in the order of elimination."""
    tile: int
    variances: Array
    logdet: float
    labels: Labels | None
    order: Array | None = None
    """The variable in each row of `lower`, unless that is the user's order."""
    error: float = 0.0
    """How far L Lᵀ may be from Σ beyond rounding, entry by entry on the correlation scale."""
    jitter: float | None = None
    least_pivot: float = 1.0
    """The smallest share of a variance that remained at its turn."""
    tolerance: float | None = None
    compression: float | None = None
    """How many times smaller than dense tiles."""
    achieved: float | None = None
    """The largest error in a sample of tiles."""
    accuracy: float = 0.0
    """The relative rounding of Σ's entries."""
    slack: Array | None = None
    """If Σ is valid only within its noise: L Lᵀ − Σ is at most √(slackᵢ slackⱼ)."""
    caveat: str | None = None
    """What the user should be told when it is made."""

    @property
    def applied_jitter(self) -> float:
        return self.jitter or 0.0

    @property
    def inexact(self) -> float:
        """How far L Lᵀ is from the matrix that was meant, before the arithmetic's own rounding."""
        return max(self.accuracy, self.tolerance or 0.0)

    @property
    def unexplained(self) -> Array:
        """How much of each variance L may miss."""
        return self.error * self.variances if self.slack is None else self.slack

    @property
    def d(self) -> int:
        return self.lower.shape[0]

    @property
    def rank(self) -> int:
        return self.lower.shape[1]

    @property
    def rows(self) -> Array | None:
        """The row of `lower` of each variable."""
        return None if self.order is None else np.argsort(self.order)

    def admitted(self, run: Runner) -> "Factorization":
        grid = Grid.regular(self.lower.shape, (self.tile, self.tile))
        return replace(self, lower=run.admit(self.lower, grid))


@dataclass(frozen=True)
class _Finish:
    sigma: Covariance
    floor: float

    def __call__(self, tile: Array, place: Place) -> Tile:
        scales = np.sqrt(np.maximum(np.abs(self.sigma.variances[place.rows]), 1e-300))
        flush_tiny(tile, scales * np.sqrt(np.abs(self.sigma.variances[place.cols]).min()) + 1e-300)
        if place.rows != place.cols:
            if (divided := divide(tile, place)) is not None:
                flush_tiny(divided, scales)
            return divided
        good = blas.potrf(tile, 0 if place.cols.start else blas.leading(tile))
        remaining = tile.diagonal().real.astype(np.float64)
        remaining[:good] **= 2
        # potrf passes NaN, and pivots that are positive only by rounding.
        bad = ~(remaining > self.floor * np.abs(self.sigma.variances[place.rows]))
        bad[good:] = True
        if bad.any():
            at = int(bad.argmax())
            raise self._error(place.rows.start + at, float(remaining[at]))
        flush_tiny(tile, scales)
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
    floor = pivot_floor(sigma.axis.size + sigma.eliminated, factor.dtype)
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


def finished(run: Runner, sigma: Covariance, factor: Target) -> Factorization:
    pivots = diagonal(run, factor, sigma.axis).real.astype(np.float64)
    logdet = 2 * float(np.log(pivots).sum())
    least = float((pivots**2 / sigma.variances).min())
    found = Factorization(factor, run.tile, sigma.variances, logdet, sigma.own_labels)
    return replace(found, least_pivot=least, accuracy=sigma.rounding.accuracy)


def cholesky(run: Runner, sigma: Covariance, factor: Target) -> Factorization:
    run.run(cholesky_step(sigma, factor))
    return finished(run, sigma, factor)


def attempt(run: Runner, sigma: Covariance, dtype: DType) -> Factorization | None:
    """A factor in scratch, if the matrix is definite."""
    lower = run.scratch("attempt", sigma.grid, dtype, lower_share(sigma.first))
    try:
        return cholesky(run, sigma, lower)
    except NotPositiveDefiniteError:
        run.release(lower, failed=True)
        return None


def extend(run: Runner, sigma: Covariance, old: Factorization, factor: Target) -> Factorization:
    """A row of L depends only on the rows above it, so the old factor's whole tile rows stay."""
    step, count = cholesky_step(sigma, factor), len(sigma.axis)
    kept = min(old.d // sigma.axis.tile, count - 1)
    factor.share(old.lower, kept)
    run.run(
        replace(step, name="keep", start=old.lower, product=None, finish=None, only=range(kept))
    )
    run.run(replace(step, only=range(kept, count)))
    return finished(run, sigma, factor)
