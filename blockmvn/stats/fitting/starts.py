"""Finds the highest of several maxima, from starts that depend only on the points."""

import itertools
import math
from typing import Any

import numpy as np

from blockmvn.factors.neighbors.ordering import uniforms
from blockmvn.stats.fitting.ascent import Ascent, State
from blockmvn.stats.fitting.model import Model, Values, extents

_NOISE = (0.03, 0.4)
"""The shares of the variance that a start gives to what is not correlated."""
_LONGEST = 1.5
"""Of the ranges, over the extent of the points."""
_MIXTURES = 40
"""Starts for several kernels."""


def _shared_out(
    model: Model, free: tuple[str, ...], noise: float, total: float
) -> dict[str, float]:
    white = {term.white for term in model.terms}
    keys = [key for key in model.sizes if key in free]
    counts = {side: sum((key in white) == side for key in keys) for side in (True, False)}
    shares = {True: noise, False: 1 - noise}
    return {
        key: total * shares[key in white] / counts[key in white] / model.sizes[key] for key in keys
    }


def candidates(
    model: Model, free: tuple[str, ...], given: Values, total: float
) -> list[list[dict[str, Any]]]:
    """Rows of starts. For one kernel a row has its ranges in order."""
    ranged = [
        (term, extents(kernel)) for term, kernel in model.kernels if term.key("range") in free
    ]
    given = {
        key: 1.0 if key in free and key.endswith("smoothness") else x for key, x in given.items()
    }
    given |= {key: 0.0 for key in free if key not in model.sizes and key.endswith("angle")}
    if not ranged:
        angles = [key for key in free if key not in model.sizes and key.endswith("angle")]
        return [
            [given | _shared_out(model, free, noise, total) | dict.fromkeys(angles, 1.0 * angle)]
            for noise in (0.5, 0.97)
            for angle in range(0, 180, 30 if angles else 180)
        ]
    dimensions = max(kernel.points.coordinates.shape[1] for _, kernel in model.kernels)
    shortest = min(0.02, 0.5 * model.n ** (-1 / min(dimensions, 2)))
    count = 48 if is_rugged(model) else 10
    places = np.linspace(0, 1, count)[:, None]
    if len(ranged) > 1:
        places = uniforms(_MIXTURES * len(ranged), 3).reshape(_MIXTURES, -1)
    rows: list[list[dict[str, Any]]] = []
    for noise in _NOISE:
        rows.append([])
        for place in places if len(ranged) == 1 else places[len(rows) - 1 :: 2]:
            start = given | _shared_out(model, free, noise, total)
            for (term, sizes), at in zip(ranged, place, strict=True):
                ranges = sizes * shortest * (_LONGEST / shortest) ** at
                start[term.key("range")] = ranges.reshape(
                    np.shape(given[term.key("range")])
                ).tolist()
            rows[-1].append(start)
    return rows if len(ranged) == 1 else [[start] for row in rows for start in row]


def is_rugged(model: Model) -> bool:
    """A kernel that ends at its range has a maximum for many a distance between two points."""
    forms = (kernel.model.form for _, kernel in model.kernels)
    return any(form == "spherical" or callable(form) for form in forms)


def _peaks(row: list[State]) -> list[State]:
    heights = [-math.inf, *(state.loglik for state in row), -math.inf]
    return [x for at, x in enumerate(row) if heights[at] < x.loglik >= heights[at + 2]]


def best(ascent: Ascent, given: Values, tolerance: float, steps: int) -> State | None:
    """None if no start is definite. The user's own counts only if it beats all maxima found."""
    data, model = ascent.likelihood.data, ascent.model
    around = np.linalg.lstsq(data.basis.T, data.y)[0]
    total = float(np.mean(data.table(around)[-1] ** 2))
    rows = candidates(model, ascent.free, given, total)
    tried = ([ascent.start(values, around.tolist()) for values in row] for row in rows)
    peaks = sorted(itertools.chain(*map(_peaks, tried)), key=lambda state: -state.loglik)
    count = 10 if is_rugged(model) else 1 + min(2, len(model.kernels))
    found = [ascent.climb(state, tolerance, steps) for state in peaks[:count]]
    own = ascent.start(given, around.tolist()) if any(given[key] for key in model.sizes) else None
    if own and own.loglik > max((state.loglik for state in found), default=-math.inf) + tolerance:
        found.append(ascent.climb(own, tolerance, steps))
    return max(found, key=lambda state: state.loglik, default=None)
