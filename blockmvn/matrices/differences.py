"""What the variances show of larger numbers that were subtracted to get them.

A difference of floating-point numbers is a whole multiple of their last bit, however small it is.
"""

import math
from fractions import Fraction

import numpy as np

from blockmvn.tiles.grid import Array

_LONG = 2**12
"""A multiple of a unit that is less than this may be a round number that someone chose."""


def _from_last_bits(sizes: Array, eps: float) -> Array:
    fractions, exponents = np.frexp(sizes)
    whole = np.ldexp(fractions, 53).astype(np.int64)
    last = np.where(sizes > 0, np.ldexp((whole & -whole).astype(float), exponents - 53), np.inf)
    telling = (last < math.sqrt(eps) / 16) & (last * _LONG <= sizes)
    if len(np.unique(fractions[telling])) < 3:
        return np.zeros(len(sizes))
    errors = 2 * np.minimum(last, 2 * np.median(last[telling]))
    # Half of all numbers end in a 0 by chance. It takes most of them, or many zeros, to tell.
    if np.mean(last[telling] > eps * sizes[telling]) < 0.9:
        errors[errors < 32 * eps * sizes] = 0
    return np.asarray(errors)


def _denominator(ratio: float, eps: float) -> int:
    near = (Fraction(ratio).limit_denominator(4**power) for power in range(13))
    return next((x.denominator for x in near if abs(x - ratio) <= 4 * eps * ratio), 1)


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
    """The rounding of the numbers that each variance is a difference of, or 0 if none shows."""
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
