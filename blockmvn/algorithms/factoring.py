"""Which factorization a covariance gets."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from blockmvn.algorithms import pivoting, solving
from blockmvn.algorithms.cholesky import Factorization, cholesky
from blockmvn.algorithms.normals import Normals
from blockmvn.algorithms.survey import Covariance, lower_share
from blockmvn.algorithms.tables import Small, double
from blockmvn.errors import NotPositiveDefiniteError
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.source import DType, Target
from blockmvn.tiles.step import Runner, Step

JITTERS = (0.0, *(10.0**power for power in range(-12, -2)))

Room = Callable[[str, Grid, DType, float], Target]
"""Gives the place of a factor: "data" for plain L, or "lower" for any other."""


@dataclass(frozen=True)
class Method:
    dtype: DType
    jitter: float | str | None = None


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
    scales, vector, growth = np.sqrt(sigma.variances), Normals(1, d, 0).block(), 0.0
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
                lower = room("data", sigma.grid, dtype, lower_share(sigma.first))
                run.run(
                    Step(
                        "write",
                        sigma.grid,
                        dtype,
                        lower,
                        factor.lower,
                        lower=True,
                        first=sigma.first,
                    )
                )
                run.release(factor.lower)
                return replace(factor, lower=lower, jitter=jitter)
            run.release(factor.lower, failed=True)
    try:
        return factorize(run, sigma, Method(dtype, JITTERS[-1]), room)
    except NotPositiveDefiniteError as error:
        message = f'even with jitter={JITTERS[-1]:g}, the most that "auto" tries, {error}'
        raise NotPositiveDefiniteError(message, error.index) from None


def factorize(run: Runner, sigma: Covariance, method: Method, room: Room) -> Factorization:
    """Cholesky in the user's order, or if that fails, with pivoting."""
    if isinstance(method.jitter, str):
        return _least_jitter(run, sigma, method.dtype, room)
    sigma = sigma.jittered(method.jitter or 0.0)
    lower = room("data", sigma.grid, method.dtype, lower_share(sigma.first))
    plain, failure = None, None
    try:
        plain = replace(cholesky(run, sigma, lower), jitter=method.jitter)
        if not _only_by_rounding(run, sigma, plain):
            return plain
    except NotPositiveDefiniteError as error:
        failure = error
        run.release(lower)
    try:
        factor = pivoting.pivoted(run, sigma, lambda grid: room("lower", grid, method.dtype, 1.0))
    except NotPositiveDefiniteError:
        if plain:
            return plain
        # The first variable to fail in the user's order is the easier one to understand.
        if failure and failure.share < -math.sqrt(pivoting.excused(sigma, sigma.axis.size)):
            raise failure from None
        raise
    return plain if plain and factor.rank == factor.d else replace(factor, jitter=method.jitter)
