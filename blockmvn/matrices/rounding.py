"""What rounding excuses, and what it leaves of a result. docs/rounding.md has the derivation.

Each entry of Σ is off by about √(eᵢ eⱼ), where eᵢ is the rounding of the numbers that variance i
was computed from. Errors of that size move Σ by no more than a diagonal matrix T, the noise. So Σ
is valid if Σ + T is definite.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from blockmvn.tiles.grid import Array
from blockmvn.tiles.source import DType

EPS = float(np.finfo(np.float64).eps)
ARITHMETIC = 1e-10
"""Always tolerated: what inverting or multiplying in float64 leaves behind."""
FEW_DIGITS = 1e-3
"""The relative error from which the user is told."""
_COHERENT = 2.5e-4
"""Errors that all point one way are allowed for up to this share of a variance."""
_UNSEEN = 1e-4
"""The share of a variance that may be put down to larger numbers of which it shows no trace."""
_LONG = 2**12
"""A multiple of a unit that is less than this may be a round number that someone chose."""
_MOST_STEPS = 4**12
"""Fractions with larger denominators come within rounding of any ratio by chance."""


def pivot_floor(d: int, dtype: DType) -> float:
    """The share of a variance below which what remains of it is the arithmetic's own rounding."""
    eps = float(np.finfo(dtype).eps)
    # In single precision the worst case would refuse ordinary matrices, so the typical one is used.
    return 4 * (d + 4) * eps if eps < 1e-10 else max(16, d**0.5 / 2) * eps


def eigenvalue_floor(d: int, dtype: DType) -> float:
    """An eigenvalue of the correlations that a factorization cannot tell from 0."""
    return (4 + math.sqrt(d) / 4) * float(np.finfo(dtype).eps)


def remainder_floor(d: int, rank: int, precision: float) -> float:
    """What rounding typically leaves of a variance, as a share of it, after `rank` eliminations."""
    return 4 * (d + 4) * EPS + min((8 + math.sqrt(rank)) * precision, _COHERENT)


def asymmetry_allowed(precision: float) -> float:
    """Relative to √(σᵢᵢσⱼⱼ). Single precision gets room for the rounding of a long sum."""
    return max(ARITHMETIC, 2 * precision, min(32 * precision, 2e-6))


def independent(d: int) -> float:
    """A bound on the norm of a d × d matrix of independent errors, each at most 1."""
    return min(d, 2 + 2 * math.sqrt(d))


def indistinct(d: int, accuracy: float) -> float:
    """An eigenvalue of the correlations that the rounding of a singular matrix may have left.

    Along one fixed direction, independent errors add up to about the size of one.
    """
    return max(2 * accuracy, min(4 * (d + 4) * max(accuracy, EPS), ARITHMETIC))


@dataclass(frozen=True)
class Rounding:
    """How far a covariance may be from the one that was meant."""

    errors: Array
    """e: the rounding of each variance."""
    floor: Array
    """What remains of a variance is rounding up to here."""
    noise: Array
    """The diagonal of T."""
    accuracy: float
    """The typical error, as a share of a variance."""
    cancelled: Array
    """Which variances show that they are differences of larger numbers."""

    def of(self, variables: Array) -> "Rounding":
        errors, floor, noise = (x[variables] for x in (self.errors, self.floor, self.noise))
        return Rounding(errors, floor, noise, self.accuracy, self.cancelled[variables])

    def given(self, others: "Rounding", gains: Array) -> "Rounding":
        """After conditioning on `others`, whose errors pass on by the weights of the regression.

        `gains` is Σⱼ wᵢⱼ² eⱼ.
        """
        ratio = float(np.median(others.noise / np.maximum(others.errors, 1e-300)))
        errors, floor = self.errors + gains, self.floor + 2 * gains
        return replace(self, errors=errors, floor=floor, noise=self.noise + ratio * gains)


def inferred(variances: Array, precision: float, dtype: DType, *, exact: bool = False) -> Rounding:
    """From the diagonal, and the relative rounding of entries that are stored as `dtype`.

    An `exact` matrix is known to be no difference.
    """
    d, variances = len(variances), _distinct(variances)
    sizes, largest = np.abs(variances), max(float(variances.max()), 0.0)
    lost = np.zeros_like(sizes) if exact else cancellation(variances, _last_bit(dtype))
    errors = np.maximum(max(precision, EPS) * sizes, lost)
    noise = independent(d) * errors
    # Errors that all point one way add up to d times one. A mean that is subtracted has such.
    cap = np.maximum(_COHERENT * sizes, ARITHMETIC * largest)
    noise = np.maximum(noise, np.minimum(4 * (d + 4) * errors, cap))
    noise = np.maximum(noise, np.minimum(2 * d * lost, largest / 20))
    # The numbers subtracted may be of any size, but no variable is drowned for what does not show.
    noise = np.maximum(noise, np.minimum(ARITHMETIC * largest, _UNSEEN * sizes))
    each = (errors, independent(d) * errors, noise, lost > precision * sizes)
    errors, floor, noise, shown = (np.broadcast_to(values, d) for values in each)
    return Rounding(errors, floor, noise, max(precision, _typical(lost, sizes)), shown)


def accuracy(variances: Array, precision: float, dtype: DType) -> float:
    """That of `inferred`, alone."""
    variances = _distinct(variances)
    return max(precision, _typical(cancellation(variances, _last_bit(dtype)), np.abs(variances)))


def _distinct(variances: Array) -> Array:
    if (variances == variances[0]).all():  # which is common, and then takes no memory
        variances = variances[:1]
    return np.where(np.isfinite(variances), variances, 0.0)


def _last_bit(dtype: DType) -> float:
    return 2.0**-23 if dtype.kind in "fc" and np.finfo(dtype).bits == 32 else EPS


def _typical(lost: Array, sizes: Array) -> float:
    """A quarter of the lower quartile of the shares that were lost."""
    if not lost.any() or not len(shares := lost[sizes > 0] / sizes[sizes > 0]):
        return 0.0
    return float(np.sort(shares)[(len(shares) - 1) // 4]) / 4


def asymmetry_excused(sizes: Array, rounding: Rounding, precision: float) -> Array:
    """For each variance. A difference is as asymmetric as the numbers that were subtracted."""
    unseen = np.minimum(ARITHMETIC / 100 * sizes.max(), _UNSEEN * sizes)
    gaps = np.maximum(rounding.noise * rounding.cancelled, unseen)
    return np.asarray(np.maximum(asymmetry_allowed(precision) * sizes, gaps))


def relative_error(smallest: float, largest: float, accuracy: float, dtype: DType) -> float:
    """Of a solve, from the extreme eigenvalues of the correlations and the accuracy of Σ."""
    return max(accuracy, largest * float(np.finfo(dtype).eps) / 2) / max(smallest, 1e-300)


def power_above(amount: float) -> float:
    """A round number to advise."""
    return float(f"1e{math.ceil(math.log10(amount))}")


def _from_last_bits(sizes: Array, eps: float) -> Array:
    fractions, exponents = np.frexp(sizes)
    whole = np.ldexp(fractions, 53).astype(np.int64)
    last = np.where(sizes > 0, np.ldexp((whole & -whole).astype(float), exponents - 53), np.inf)
    telling = (last < math.sqrt(eps) / 16) & (last * _LONG <= sizes)
    some = fractions[telling]
    if not len(some) or not ((some > some.min()) & (some < some.max())).any():  # under three kinds
        return np.zeros(len(sizes))
    ranked = np.sort(last[telling])
    errors = 2 * np.minimum(last, ranked[len(some) // 2] + ranked[(len(some) - 1) // 2])
    # Half of all numbers end in a 0 by chance. It takes most of them, or many zeros, to tell.
    if np.count_nonzero(last[telling] > eps * sizes[telling]) / len(some) < 0.9:
        errors[errors < 32 * eps * sizes] = 0
    return np.asarray(errors)


def _denominator(ratio: float, eps: float) -> int:
    """Of the first convergent of its continued fraction that is within rounding of it, or 1."""
    top, bottom = ratio.as_integer_ratio()
    p, q, p_before, q_before = 1, 0, 0, 1
    while bottom and q <= _MOST_STEPS:
        (whole, bottom), top = divmod(top, bottom), bottom
        p, q, p_before, q_before = whole * p + p_before, whole * q + q_before, p, q
        if q <= _MOST_STEPS and abs(p / q - ratio) <= 4 * eps * ratio:
            return q
    return 1


def _common_unit(sizes: Array, eps: float) -> float:
    """The last bit after it was scaled, if the smallest variances are few enough of it. Or 0."""
    least = np.unique(sizes[sizes > 0])[:32]
    least = least[least * eps * 2**8 < least[:1]]
    if len(least) < 6:
        return 0.0
    unit = float(least[0]) / math.lcm(*(_denominator(x / least[0], eps) for x in least[1:4]))
    if not least[5] * eps * 2**8 < unit < math.sqrt(eps) / 16:
        return 0.0
    counts = least[least * eps * 2**8 < unit] / unit
    whole = np.rint(counts).astype(np.int64)
    printed = math.isclose(float(f"{unit:.2g}"), unit, rel_tol=16 * eps)
    telling = (whole >= _LONG) & (np.gcd(whole, 10) == 1)
    multiples = (np.abs(counts - whole) <= 4 * eps * counts).all()
    return unit if multiples and telling.any() and not printed else 0.0


def cancellation(variances: Array, eps: float) -> Array:
    """The rounding of the numbers that each variance is a difference of, or 0 if none shows.

    A difference of floating-point numbers is a whole multiple of their last bit, however small.
    """
    sizes = np.abs(variances)
    errors = np.maximum(_from_last_bits(sizes, eps), 4 * _common_unit(sizes, eps))
    # A variance that is negative by about the largest one's last bit is a 0 that was missed.
    unit = eps * variances.max()
    if -64 * unit < variances.min() < -unit / 64:
        errors = np.maximum(errors, max(unit, -variances.min()) * (sizes < 64 * unit))
    # So are positive ones beside a 0, if none is far smaller and their ratios are like 2 to 3.
    near = (sizes > 0) & (sizes < 8 * unit)
    if near.any() and not sizes.all() and (least := sizes[near].min()) > unit / 8 and eps < 1e-10:
        steps = 6 * sizes[near] / least
        if len(np.unique(sizes)) > 8 and (np.abs(steps - np.rint(steps)) < 1e-9).all():
            errors[near] = np.maximum(errors[near], 2 * unit)
    if not sizes.all() and len(np.unique(sizes)) > 3:  # and among many others, so may a 0 be
        errors[sizes == 0] = np.maximum(errors[sizes == 0], unit)
    return np.asarray(errors)
