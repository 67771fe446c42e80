"""What to tell someone whose matrix was refused, or whose result has few digits."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from blockmvn import messages
from blockmvn.errors import BudgetError, InputError
from blockmvn.factors.root import Factorization
from blockmvn.factors.sensitivity import Extremes
from blockmvn.matrices import rounding
from blockmvn.tiles.grid import Array
from blockmvn.tiles.source import Source

_FLOAT32_PIVOT = 3e-4
"""A float32 factor with a smaller pivot is warned of: chosen, at about the root of its epsilon,
where half of the pivot's digits have cancelled."""
_MOST_JITTER = 0.1
"""A larger jitter is advised only if nothing else helps: chosen, since it changes the model."""
_MANY_POINTS = 2000
"""From here a nearest-neighbour factor is several times smaller than the dense one."""
_LAST_DECIMAL = 1e-2
"""The share of a decimal's unit up to which the dtype's own rounding lets that decimal be seen:
chosen, as more would take chance for rounding."""


def constants(factor: Factorization) -> Array:
    """The variables that have no variance beyond rounding."""
    return np.flatnonzero(factor.variances <= (0 if factor.slack is None else 4 * factor.slack))


def to_definite(factor: Factorization) -> str:
    """How a singular covariance becomes definite. Jitter is relative, so it leaves 0 as it is.

    The factors over the floors of rounding are chosen, so that the advice works at the first try.
    """
    if len(fixed := constants(factor)):
        first = messages.variable(int(fixed[0]), factor.labels)
        more = f" and {len(fixed) - 1:,} more have" if len(fixed) > 1 else " has"
        return f"{first}{more} no variance: leave out what is constant, or give it a variance"
    shares = factor.unexplained / factor.variances
    least = max(1e4 * factor.d * rounding.EPS, rounding.independent(factor.d) * shares.max())
    least = max(least, 100 * rounding.pivot_floor(factor.d, factor.root.dtype))
    return f"jitter={rounding.power_above(least + (factor.jitter or 0)):g} makes it definite"


def need_full_rank(factor: Factorization, consequence: str) -> None:
    if factor.rank < factor.d:
        raise InputError(
            f"the covariance is singular (rank {factor.rank:,} of {factor.d:,}), so it "
            f"{consequence}. `whiten` and `mahalanobis` work on its support, and "
            f"{to_definite(factor)}."
        )


def doubted(factor: Factorization, name: str) -> Factorization:
    return replace(
        factor,
        caveat=f"{name} is singular to within its rounding, though it has a factor of full rank. "
        "Its samples are sound, but its log determinant, densities and solves are not.",
    )


def on_factoring(name: str, factor: Factorization) -> str:
    """All that there is to say about a new factor, as one warning."""
    said = []
    if np.finfo(factor.root.dtype).bits == 32 and factor.least_pivot < _FLOAT32_PIVOT:
        said.append(
            f"{name} is ill-conditioned for float32. Its samples are sound, but its log "
            'determinant and solves may have only a digit or two. For those use dtype="float64".'
        )
    if factor.rank < factor.d:
        said.append(
            f"{name} is singular, of rank {factor.rank:,} with {factor.d:,} variables. Its samples "
            "keep its exact linear relations."
        )
    if factor.slack is not None:
        said.append(
            "It is indefinite by no more than its rounding, and the factor differs from it by up "
            f"to {factor.slack.max():.1e}."
        )
    return " ".join([*said, factor.caveat or ""]).strip()


def few_digits(what: str, factor: Factorization, found: Extremes) -> str | None:
    """The warning that a solve with this factor calls for, if any."""
    dtype = factor.root.dtype
    error = rounding.relative_error(found.smallest, found.largest, factor.inexact, dtype)
    if error < rounding.FEW_DIGITS:
        return None
    moved = error * found.smallest
    if moved > factor.inexact:
        cause = f"the factor is in {dtype}"
        cure = 'Use dtype="float64"' if np.finfo(dtype).bits == 32 else ""
    elif factor.inexact > factor.accuracy:
        cause, cure = f"tolerance={factor.inexact:g}", "Use a smaller `tolerance`"
    else:
        cause = f"its entries are rounded to {factor.accuracy:.0e}"
        cure = "Pass them with more digits, or open them with precision=0 if they are exact"
        cure = cure if factor.accuracy > rounding.ARITHMETIC else ""
    jitter = rounding.power_above(3 * moved / rounding.FEW_DIGITS + (factor.jitter or 0))
    if jitter < _MOST_JITTER or not cure:
        model = f"change the model with a nugget or jitter={jitter:g}"
        cure = f"{cure}, or {model}" if cure else f"For more, {model}"
    return (
        f"{what} may have {digits(error)}: the covariance is ill-conditioned (its condition "
        f"number is about {found.condition:.0e}), and {cause}. {cure}."
    )


def few_conditional_digits(what: str, name: str, error: float) -> str | None:
    if error < rounding.FEW_DIGITS:
        return None
    return (
        f"{what} may have {digits(error)}: the given variables are so nearly dependent under "
        f"{name} that its rounding decides the result. Add a nugget, or leave some of them out."
    )


@contextmanager
def suggesting_neighbors(sigma: Source, dense: bool = True) -> Iterator[None]:
    """Around dense work, for which a covariance of many points has a way out."""
    try:
        yield
    except BudgetError as error:
        if (
            not (dense and sigma.points)
            or sigma.shape[0] < _MANY_POINTS
            or "neighbors=" in str(error)
        ):
            raise
        raise BudgetError(
            f"{error} Or approximate with neighbors=30, whose cost is linear in the points."
        ) from None


def digits(error: float) -> str:
    count = math.floor(-math.log10(error)) if error < 1 else 0
    return ("no correct digit", "only one correct digit", "only two correct digits")[min(count, 2)]


def decimals(block: Array) -> int | None:
    """How many decimals some entries were rounded to, if it is from 1 to 12."""
    values = np.abs(block.real.astype(np.float64))
    rounded = float(np.finfo(np.result_type(block.dtype, np.float32)).eps)
    for count in range(13):
        scaled = values * 10.0**count
        if scaled.max() * rounded > _LAST_DECIMAL:
            return None
        if (np.abs(scaled - np.rint(scaled)) <= 2 * rounded * scaled).all():
            return count or None
    return None
