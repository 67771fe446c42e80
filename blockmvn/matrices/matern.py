"""The Matérn correlation of any smoothness: from the Bessel function, or quickly from a table."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import gammaln, kve

from blockmvn.tiles.grid import Array

CLOSED_FORMS = (0.5, 1.5, 2.5)

_LOWEST, _HIGHEST = -40, 10
"""The table spans these powers of two. Above it every correlation is below 1e-300."""
_BITS, _DEGREE = 6, 5
"""Each power of two is cut into 2⁶ pieces, on which a quintic is within 1e-14."""
_SHIFT = 52 - _BITS
_FIRST = (1023 + _LOWEST) << _BITS


def matern(h: Array, nu: float) -> Array:
    """2¹⁻ᵛ/Γ(ν) hᵛ Kᵥ(h). It may overwrite h."""
    if nu in CLOSED_FORMS:
        polynomial = 1.0 if nu == 0.5 else 1 + h if nu == 1.5 else 1 + h + h * h / 3
        return np.asarray(np.multiply(np.exp(np.negative(h, out=h), out=h), polynomial, out=h))
    with np.errstate(all="ignore"):
        values = np.exp((1 - nu) * math.log(2) - gammaln(nu) + nu * np.log(h) - h) * kve(nu, h)
        # Kᵥ overflows near 0, where the series' first two terms are exact to rounding.
        limit = np.where(h > 1, 0.0, 1 - h * h / (4 * nu - 4) if nu > 1 else 1.0)
    return np.where(np.isfinite(values) & (values > 0), np.minimum(values, 1.0), limit)


def _at_nodes(h: Array, nu: float) -> Array:
    """Without logarithms where that does not overflow, since they cost the last digits."""
    with np.errstate(all="ignore"):
        plain = (h / 2) ** nu * kve(nu, h) * (2 / math.gamma(nu)) * np.exp(-h)
        sound = np.isfinite(plain) & ((h / 2) ** nu > 1e-290)
    plain[~sound] = matern(h[~sound], nu)
    return np.asarray(plain)


@lru_cache(maxsize=8)
def _table(nu: float) -> Array:
    """A row for each power, from the highest, of the position in a piece as a whole number.

    The first piece stands for all below the table, and the last for all above.
    """
    pieces = np.arange(_FIRST, (1023 + _HIGHEST) << _BITS)
    starts, stops = ((each << _SHIFT).view(np.float64) for each in (pieces, pieces + 1))
    nodes = (1 - np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))) / 2
    values = _at_nodes(starts + np.outer(nodes, stops - starts), nu)
    table = np.linalg.solve(np.vander(nodes), values - values[0])
    table[-1] += values[0]
    table = np.pad(table * 2.0 ** (-_SHIFT * np.arange(_DEGREE, -1, -1))[:, None], ((0, 0), (1, 1)))
    table[-1, 0] = 1
    return np.ascontiguousarray(table)


def interpolated(h: Array, nu: float) -> Array:
    """Within 1e-12 of `matern`. A float's leading bits number its piece, and the rest lie in it."""
    table, bits = _table(nu), h.view(np.int64)
    piece = bits >> _SHIFT
    piece -= _FIRST - 1
    within = (bits & (2**_SHIFT - 1)).astype(np.float64)
    values, term = table[0].take(piece, mode="clip"), np.empty(h.shape)
    for power in table[1:]:
        values *= within
        values += power.take(piece, mode="clip", out=term)
    if nu < 1 and (tiny := (piece < 1) & (h > 0)).any():  # a rough field varies even there
        values[tiny] = matern(h[tiny], nu)
    return np.asarray(values)
