"""Which factorization a covariance gets."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from blockmvn.algorithms import compression, pivoting, solving
from blockmvn.algorithms.cholesky import Factorization, cholesky
from blockmvn.algorithms.normals import Normals
from blockmvn.algorithms.survey import Covariance, lower_share
from blockmvn.algorithms.tables import double
from blockmvn.errors import NotPositiveDefiniteError
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.held import Small
from blockmvn.tiles.source import DType, Target
from blockmvn.tiles.step import Runner, Step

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


def solved(run: Runner, factor: Factorization, rows: Array) -> Array:
    """Σ⁻¹ times each of a few rows, with a factor in the user's order."""
    x = run.scratch("solved", Grid.table(len(rows), factor.d, run.tile), double(factor.lower, rows))
    solving.solve(run, factor.lower, Small(rows), x)
    values = x.block()
    run.release(x)
    return values


def _only_by_rounding(run: Runner, sigma: Covariance, factor: Factorization) -> bool:
    """A singular matrix can pass with a pivot that is amplified rounding. Its inverse tells."""
    eps, d = float(np.finfo(factor.lower.dtype).eps), factor.d
    if factor.least_pivot > math.sqrt(eps):
        return False
    scales = np.sqrt(sigma.variances)
    vector = Normals(1, d, 0).block()
    growth = 0.0
    for _ in range(2):
        vector = scales * solved(run, factor, scales * vector / np.linalg.norm(vector))
        growth = float(np.linalg.norm(vector))
    return not growth * (4 + math.sqrt(d + sigma.eliminated) / 4) * eps < 1


def attempt(run: Runner, sigma: Covariance, dtype: DType) -> Factorization | None:
    """A factor in scratch, if the matrix is definite."""
    lower = run.scratch("attempt", sigma.grid, dtype, lower_share(sigma.first))
    try:
        return cholesky(run, sigma, lower)
    except NotPositiveDefiniteError:
        run.release(lower, failed=True)
        return None


def _least_jitter(run: Runner, sigma: Covariance, dtype: DType, room: Room) -> Factorization:
    for jitter in JITTERS:
        jittered = sigma.jittered(jitter)
        if factor := attempt(run, jittered, dtype):
            if not _only_by_rounding(run, jittered, factor):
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
        return factorize(run, sigma, Method(dtype, jitter=JITTERS[-1]), room)
    except NotPositiveDefiniteError as error:
        message = f'even with jitter={JITTERS[-1]:g}, the most that "auto" tries, {error}'
        raise NotPositiveDefiniteError(message, error.index) from None


def _pivoted(run: Runner, sigma: Covariance, method: Method, room: Room) -> Factorization:
    return pivoting.pivoted(run, sigma, lambda grid: room("lower", grid, method.dtype, 1.0, False))


def _refuse_single(
    run: Runner, sigma: Covariance, failure: NotPositiveDefiniteError | None
) -> None:
    if wide := attempt(run, sigma, double(sigma.source)):
        definite = not _only_by_rounding(run, sigma, wide)
        run.release(wide.lower, failed=True)
        if definite:
            raise NotPositiveDefiniteError(
                f"{sigma.name} is positive definite, but float32 lacks the precision to factor it. "
                'Use dtype="float64".',
                failure.index if failure else sigma.axis.size - 1,
            )


def _within(
    run: Runner, sigma: Covariance, method: Method, tolerance: float, room: Room
) -> Factorization | None:
    """The compressed factor. None if it is not the tolerance that keeps it from being definite."""
    order = None if method.points is None else compression.locality_order(method.points, run.tile)
    ordered = compression.in_order(run, sigma, order).jittered(method.jitter or 0.0)
    tried, failures = tolerance, list[int]()
    while tried >= finest(method.dtype) and not (
        len(failures) > 2 and failures[-1] == failures[-3]
    ):
        place = run.scratch if failures else room
        lower = place("tiles", ordered.grid, method.dtype, lower_share(ordered.first), True)
        try:
            factor = compression.compressed(run, ordered, lower, tried)
        except NotPositiveDefiniteError as error:
            run.release(lower)
            tried, failures = float(f"{tried / 10:.3g}"), [*failures, error.index]
            continue
        if failures:
            raise NotPositiveDefiniteError(
                f"tolerance={tolerance:g} is too loose to keep {sigma.name} positive definite. "
                f"Use tolerance={tried:g}, which does.",
                failures[0],
            )
        variances = sigma.jittered(method.jitter or 0.0).variances
        return replace(
            factor, variances=variances, labels=sigma.labels, order=order, jitter=method.jitter
        )
    return None


def finest(dtype: DType) -> float:
    """The smallest tolerance that the arithmetic's rounding leaves room for."""
    return 1e-13 if np.finfo(dtype).bits == 64 else 1e-5


def factorize(run: Runner, sigma: Covariance, method: Method, room: Room) -> Factorization:
    """Cholesky in the user's order, or if that fails, with pivoting."""
    if method.search_jitter:
        return _least_jitter(run, sigma, method.dtype, room)
    if method.tolerance and (found := _within(run, sigma, method, method.tolerance, room)):
        return found
    sigma = sigma.jittered(method.jitter or 0.0)
    if method.tolerance:
        return replace(_pivoted(run, sigma, method, room), jitter=method.jitter)
    lower = room("data", sigma.grid, method.dtype, lower_share(sigma.first), False)
    plain, failure = None, None
    try:
        plain = replace(cholesky(run, sigma, lower), jitter=method.jitter)
        if not _only_by_rounding(run, sigma, plain):
            return plain
    except NotPositiveDefiniteError as error:
        failure = error
        run.release(lower)
    if method.dtype != double(sigma.source):
        _refuse_single(run, sigma, failure)
    try:
        factor = _pivoted(run, sigma, method, room)
    except NotPositiveDefiniteError:
        if plain:
            return plain
        # The first variable to fail in the user's order is the easier one to understand.
        if failure and failure._share < -math.sqrt(pivoting.excused(sigma, sigma.axis.size)):
            raise failure from None
        raise
    return plain if plain and factor.rank == factor.d else replace(factor, jitter=method.jitter)
