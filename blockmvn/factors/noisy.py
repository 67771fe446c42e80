"""Matrices that are valid only within their noise: the test for them, and their factor."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from blockmvn.errors import NotPositiveDefiniteError
from blockmvn.factors import advice, pivoting
from blockmvn.factors.cholesky import Factorization, attempt
from blockmvn.factors.pivoting import Limits
from blockmvn.matrices import rounding
from blockmvn.matrices.validation import Covariance, diagonal
from blockmvn.tiles.arithmetic import double
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.source import Target
from blockmvn.tiles.step import Runner


def definite_with(run: Runner, sigma: Covariance, noise: Array) -> bool:
    """Whether Σ + diag(noise) is definite, apart from variables that are left without variance."""
    variances = diagonal(run, sigma.source, sigma.axis).real + noise
    # A constant stays a row of zeros, whose pivot can be anything that is far below the others.
    least = 1e-200 * max(float(variances.max()), 1e-100)
    raised = sigma.with_diagonal(np.where(variances == 0, least, variances))
    if factor := attempt(run, raised, double(sigma.source)):
        run.release(factor.lower, failed=True)
    return factor is not None


def within_noise(
    run: Runner, sigma: Covariance, most: int, room: Callable[[Grid], Target]
) -> Factorization:
    """The factor of a Σ for which Σ + T is definite: from Σ if that leaves little, else Σ + T."""
    d, known = sigma.axis.size + sigma.eliminated, sigma.rounding
    own = diagonal(run, sigma.source, sigma.axis).real.astype(np.float64)
    floor = np.maximum(known.floor, 4 * (d + 4) * rounding.EPS * own)
    # One relation among all the variables gathers the noise of all in its last pivot.
    allowed = np.maximum(2 * known.noise, np.minimum(d * known.noise, 2e-3 * own))
    try:
        return pivoting.pivoted(run, sigma, Limits(floor, allowed), most, room)
    except NotPositiveDefiniteError:
        raised = sigma.with_diagonal(own + known.noise)
        found = pivoting.pivoted(run, raised, Limits(2 * known.noise, 4 * known.noise), most, room)
        assert found.slack is not None
        return replace(found, slack=found.slack + known.noise)


def blamed(
    run: Runner, sigma: Covariance, error: NotPositiveDefiniteError
) -> NotPositiveDefiniteError:
    """Says so if coarser rounding than is known would explain the error."""
    if sigma.flaw or sigma.eliminated or sigma.variances.min() <= 0:
        return error
    corner = slice(0, min(sigma.axis.size, 64))
    precision, cause = 1e-4, "It is only slightly indefinite, as a difference of matrices can be"
    if count := advice.decimals(sigma.source.block(corner, corner)):
        printed = float(f"{0.5 * 10.0**-count / sigma.variances.min():.1g}")
        if precision < printed < 0.01:
            precision, cause = printed, f"Its entries have {count} decimals, which can explain this"
    noise = rounding.inferred(sigma.variances, precision, sigma.source.dtype).noise
    if precision <= sigma.precision or not definite_with(run, sigma, noise):
        return error
    return NotPositiveDefiniteError(
        f"{error} {cause}: if rounding is the cause, open it with precision={precision:g}.",
        error.index,
    )
