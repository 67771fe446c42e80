"""Which factorization a covariance gets."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from blockmvn.errors import NotPositiveDefiniteError
from blockmvn.factors import advice, compression, pivoting, sensitivity
from blockmvn.factors.cholesky import Factorization, attempt, cholesky
from blockmvn.factors.noisy import blamed, definite_with, within_noise
from blockmvn.factors.pivoting import Limits
from blockmvn.factors.tolerance import SINGULAR, finer, missed, uncompressed, weakest_share
from blockmvn.matrices import rounding
from blockmvn.matrices.validation import Covariance, lower_share
from blockmvn.tiles.arithmetic import double
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.source import DType, Target
from blockmvn.tiles.step import Runner, Step

__all__ = ["Method", "attempt", "factorize", "judged"]

JITTERS = (0.0, *(10.0**power for power in range(-12, -2)))

Room = Callable[[str, Grid, DType, float, bool], Target]
"""Gives the place of a factor: "data" for plain L, or "lower" or "tiles" for any other."""


@dataclass(frozen=True)
class Method:
    dtype: DType
    jitter: float | None = None
    tolerance: float | None = None
    points: Array | None = None
    """With a tolerance, where the variables are, to order them by."""
    search_jitter: bool = False
    usual_tile: int | None = None
    """The tile size without a budget. It decides the order of elimination, and so the samples."""


def _weakest(run: Runner, sigma: Covariance, factor: Factorization) -> float:
    """The smallest eigenvalue of the correlations, if the pivots leave room for a tiny one.

    A singular matrix can pass with a pivot that is rounding, magnified by up to d.
    """
    eps, d = float(np.finfo(factor.lower.dtype).eps), factor.d
    suspect = min(d * rounding.indistinct(d, factor.accuracy), 1e-2)
    if factor.least_pivot > max(math.sqrt(eps), suspect):
        return math.inf
    return sensitivity.weakest(run, factor, 2)[0]


def judged(run: Runner, sigma: Covariance, factor: Factorization) -> Factorization | None:
    """A plain factor, unless it passed only by the rounding of the factorization itself."""
    smallest, d, dtype = _weakest(run, sigma, factor), factor.d, factor.lower.dtype
    tiny = factor.least_pivot <= math.sqrt(np.finfo(dtype).eps)
    if tiny and smallest <= rounding.eigenvalue_floor(d + sigma.eliminated, dtype):
        return None
    if smallest > rounding.indistinct(d, factor.accuracy):
        return factor
    return replace(factor, caveat=advice.nearly_singular(sigma.name))


def _least_jitter(run: Runner, sigma: Covariance, method: Method, room: Room) -> Factorization:
    dtype, method = method.dtype, replace(method, search_jitter=False)
    if 0 < len(varying := np.flatnonzero(sigma.variances)) < sigma.axis.size:
        # No jitter helps a constant, so the least is that of the other variables.
        others = _least_jitter(run, sigma.part(varying), method, run.scratch)
        run.release(others.lower)
        return factorize(run, sigma, replace(method, jitter=others.jitter), room)
    for jitter in JITTERS:
        jittered = sigma.jittered(jitter)
        if factor := attempt(run, jittered, dtype):
            if judged(run, jittered, factor):
                lower = room("data", sigma.grid, dtype, lower_share(sigma.first), False)
                run.run(
                    Step(
                        "write",
                        sigma.grid,
                        dtype,
                        out=lower,
                        start=factor.lower,
                        lower=True,
                        first=sigma.first,
                    )
                )
                run.release(factor.lower)
                return replace(factor, lower=lower, jitter=jitter)
            run.release(factor.lower, failed=True)
    try:
        return factorize(run, sigma, replace(method, jitter=JITTERS[-1]), room)
    except NotPositiveDefiniteError as error:
        message = f'even with jitter={JITTERS[-1]:g}, the most that "auto" tries, {error}'
        raise NotPositiveDefiniteError(message, error.index) from None


def _pivoted(
    run: Runner,
    sigma: Covariance,
    method: Method,
    room: Room,
    failure: NotPositiveDefiniteError | None = None,
    plain: Factorization | None = None,
) -> Factorization:
    """The plain factorization ended in `failure`, or gave a doubtful `plain` to fall back on."""

    def place(grid: Grid) -> Target:
        return room("lower", grid, method.dtype, 1.0, False)

    most = pivoting.reserve(run, sigma, method.usual_tile or run.tile)
    try:
        found = pivoting.pivoted(run, sigma, Limits(sigma.variances), most, place)
    except NotPositiveDefiniteError as error:
        if plain:
            return plain
        # The first variable to fail in the user's order is the easier one to understand.
        if not failure or failure._share >= -math.sqrt(pivoting.excused(sigma, sigma.axis.size)):
            failure = error
        if not definite_with(run, sigma, sigma.rounding.noise):
            raise blamed(run, sigma, failure) from None
        found = within_noise(run, sigma, most, place)
    caveat = advice.nearly_singular(sigma.name) if found.slack is not None else None
    return replace(found, jitter=method.jitter, caveat=caveat if found.rank == found.d else None)


def _refuse_single(
    run: Runner, sigma: Covariance, failure: NotPositiveDefiniteError | None
) -> None:
    if wide := attempt(run, sigma, double(sigma.source)):
        sound = judged(run, sigma, wide)
        run.release(wide.lower, failed=True)
        if sound and not sound.caveat:
            raise NotPositiveDefiniteError(
                f"{sigma.name} is positive definite, but float32 lacks the precision to factor it. "
                'Use dtype="float64".',
                failure.index if failure else sigma.axis.size - 1,
            )


def _ordered(run: Runner, sigma: Covariance, method: Method) -> tuple[Covariance, Array | None]:
    tile = method.usual_tile or run.tile
    order = None if method.points is None else compression.locality_order(method.points, tile)
    return compression.in_order(run, sigma, order).jittered(method.jitter or 0.0), order


def _compressed(
    run: Runner, sigma: Covariance, method: Method, tolerance: float, room: Room
) -> Factorization:
    """The compressed factor, or the pivoted one where there can be none."""
    ordered, order = _ordered(run, sigma, method)
    sigma, name = sigma.jittered(method.jitter or 0.0), sigma.name
    lower = room("tiles", ordered.grid, method.dtype, lower_share(ordered.first), True)
    loose = f"tolerance={tolerance:g} is too loose to keep {name} positive definite"
    try:
        factor = compression.compressed(run, ordered, lower, tolerance)
    except NotPositiveDefiniteError as error:
        run.release(lower)
        if enough := finer(run, ordered, method.dtype, tolerance, error.index):
            message = f"{loose}. Use tolerance={enough:g}, which does."
            raise NotPositiveDefiniteError(message, error.index) from None
        found = _pivoted(run, sigma, method, room)
        if found.rank < found.d or found.caveat:
            return uncompressed(found, tolerance)
        enough = finer(run, ordered, method.dtype, tolerance / 100, -1)
        cure = f"Use tolerance={enough:g}, which does" if enough else "So is any other"
        return replace(found, caveat=f"{loose}, so its factor is not compressed. {cure}.")
    share, caveat = weakest_share(run, ordered, factor, tolerance), None
    if share <= SINGULAR:
        with suppress(NotPositiveDefiniteError):
            if (found := _pivoted(run, sigma, method, room)).rank < found.d:
                run.release(lower)
                return uncompressed(found, tolerance)
    if share < 0.5:
        caveat = (
            f"{name} is singular, or nearly so, and tolerance={tolerance:g} hides that. Its "
            "samples are sound, but for its rank, log determinant and solves leave out `tolerance`."
        )
    elif factor.achieved and factor.achieved > tolerance:
        caveat = missed(tolerance, factor.achieved)
    found = replace(factor, variances=sigma.variances, labels=sigma.labels, order=order)
    return replace(found, jitter=method.jitter, caveat=caveat)


def factorize(run: Runner, sigma: Covariance, method: Method, room: Room) -> Factorization:
    """Cholesky in the user's order, or if that fails, with pivoting."""
    if method.search_jitter:
        return _least_jitter(run, sigma, method, room)
    if method.tolerance:
        return _compressed(run, sigma, method, method.tolerance, room)
    sigma = sigma.jittered(method.jitter or 0.0)
    lower = room("data", sigma.grid, method.dtype, lower_share(sigma.first), False)
    plain, failure = None, None
    try:
        plain = replace(cholesky(run, sigma, lower), jitter=method.jitter)
        if sound := judged(run, sigma, plain):
            return sound
        plain = replace(plain, caveat=advice.nearly_singular(sigma.name))
    except NotPositiveDefiniteError as error:
        failure = error
        run.release(lower)
    if method.dtype != double(sigma.source):
        _refuse_single(run, sigma, failure)
    factor = _pivoted(run, sigma, method, room, failure, plain)
    return plain if plain and factor.rank == factor.d else factor
