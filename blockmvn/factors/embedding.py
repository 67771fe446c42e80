"""The smallest torus on which a stationary covariance is valid, to within a stated error."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blockmvn.errors import BudgetError
from blockmvn.factors.torus import Torus, padded
from blockmvn.matrices import rounding
from blockmvn.matrices.stationary import Stationary
from blockmvn.tiles.grid import Array
from blockmvn.tiles.step import Runner

TOLERANCE = 1e-6
"""Of the variance, unless the user gives another."""

_GROWTH = 1.4
"""Each torus that is tried has so many times the cells of the one before."""


@dataclass(frozen=True)
class Embedding:
    torus: Torus
    spectrum: Array
    """The eigenvalues, of which the negative ones were cut."""
    error: float
    """The most by which any covariance is off, as a share of the variance."""


def _tori(field: Stationary, tolerance: float) -> Iterator[Torus]:
    """By size. Summed along every axis, a covariance is valid, and only its tails make an error."""
    reach, unit = field.reach(0.8 * tolerance), field.reach()
    yield (last := padded(field, reach))
    ranges = 0.25 / (unit / field.shape).max()
    while not all(last.summed):
        torus = padded(field, reach, (ranges * unit).tolist())
        if all(torus.summed) or torus.size >= _GROWTH * last.size:
            yield (last := torus)
        ranges *= 1.1
    # On a thin grid the tails come round along several axes at once.
    yield padded(field, field.reach(tolerance / 16), [2.0**41] * len(unit))


def _bytes(torus: Torus, beside: int) -> int:
    """To find the eigenvalues, or to draw with them."""
    trying = (3 + 3 * torus.turned) * torus.table_bytes + 120 * max(torus.kept)
    return max(trying, torus.table_bytes + torus.field_bytes + beside)


def _search(
    run: Runner, field: Stationary, tolerance: float, most: int, beside: int
) -> tuple[Embedding | None, float, int]:
    """Also the least error that was seen, and the bytes of a torus that did not fit, or 0."""
    least, variance = np.inf, field.variance
    for torus in _tori(field, tolerance):
        if torus.size > most:
            break
        if _bytes(torus, beside) > run.room:
            return None, least, _bytes(torus, beside)
        spectrum = torus.spectrum(field)
        np.maximum(spectrum, 0, out=spectrum)
        error = torus.error(field, spectrum) / (abs(variance) or 1) + 16 * rounding.EPS
        if error <= tolerance:
            return Embedding(torus, spectrum, error), error, 0
        least = min(least, error)
        del spectrum
    return None, least, 0


def embedded(
    run: Runner,
    field: Stationary,
    name: str,
    tolerance: float | None,
    *,
    most: int | None,
    beside: int,
    ways: bool = True,
) -> Embedding | None:
    """None if it takes more than the `most` cells. The budget can refuse one, but never picks.

    A task holds `beside` bytes besides the transform. With `ways`, the user can set a tolerance.
    """
    tolerance, limit = tolerance or TOLERANCE, most or max(64 * field.lattice.size, 2**25)
    found, least, lacking = _search(run, field, tolerance, limit, beside)
    if found or (most and not lacking):
        return found
    if lacking and (most or least == np.inf):
        run.reserve(lacking, "the circulant embedding")
    options = ["approximate with neighbors=30"]
    looser = rounding.power_above(1.01 * least) if least < 0.099 else None
    if ways and looser and _search(run, field, looser, limit, beside)[0]:
        options.insert(0, f"allow that with tolerance={looser:g}")
    if lacking:
        options.append("try with more `memory`")
    size = "fits in `memory`" if lacking else f"has up to {limit:,} cells"
    raise BudgetError(
        f"no circulant embedding that {size} keeps the covariances of {name} within {tolerance:g} "
        f"of its variance, since its range is long for the grid or its model is not valid. The "
        f"best is {least:.1e} off. To go on, {', or '.join(options)}."
    )
