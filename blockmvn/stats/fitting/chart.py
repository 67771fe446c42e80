"""Coordinates in which the likelihood is nearly quadratic, whatever the units."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from blockmvn.stats.fitting.model import Model, Term, Values, extents
from blockmvn.tiles.grid import Array

SMOOTHNESS = 0.05, 30.0
RANGES = 1e-6, 100.0
"""The limits of a range, over the extent of the points."""

_STRETCH = math.log(1000) / 2
"""Of two turned ranges, one is at most a thousand times the other, or a little more."""
_RATIO = 25.0
"""The limit of the logarithm of a ratio of variances."""


class Coordinate(NamedTuple):
    keys: tuple[str, ...]
    """The parameters that it moves."""
    low: float
    high: float
    stride: float
    """The most that it moves in a step."""


def _turned(term: Term, free: tuple[str, ...]) -> bool:
    return term.key("range") in free and term.key("angle") in free


@dataclass(frozen=True)
class Chart:
    """A variance v is log(v + offset), which reaches 0 and leaves it again.

    Two ranges and their angle are the mean of their logarithms, and half their difference as a
    vector at twice the angle, which is smooth where they are equal.
    """

    model: Model
    free: tuple[str, ...]
    pivot: str | None
    """If all variances can be scaled together, the one that stands for that scale, and is fixed."""
    offset: float
    """A variance that is slight beside what the neighbours leave of one."""

    @property
    def _variances(self) -> list[str]:
        return [key for key in self.model.sizes if key in self.free and key != self.pivot]

    def coordinates(self) -> list[Coordinate]:
        low = math.log(self.offset)
        found = [Coordinate((key,), low, low + 2 * _RATIO, 2.0) for key in self._variances]
        for term, kernel in self.model.kernels:
            span, angle, smoothness = map(term.key, ("range", "angle", "smoothness"))
            if span in self.free:
                sizes = extents(kernel)
                if _turned(term, self.free):
                    sizes = np.array([sizes[:2].max(), *sizes[2:]])
                    found += [Coordinate((span, angle), -_STRETCH, _STRETCH, 0.5)] * 2
                found += [
                    Coordinate((span,), math.log(size * RANGES[0]), math.log(size * RANGES[1]), 1.0)
                    for size in sizes
                ]
            elif angle in self.free:
                found.append(Coordinate((angle,), -math.inf, math.inf, 0.4))
            if smoothness in self.free:
                found.append(
                    Coordinate((smoothness,), math.log(SMOOTHNESS[0]), math.log(SMOOTHNESS[1]), 0.6)
                )
        return found

    def place(self, values: Values) -> Array:
        sizes = self.model.sizes
        found = [math.log(values[key] * sizes[key] + self.offset) for key in self._variances]
        for term, _ in self.model.kernels:
            span, angle, smoothness = map(term.key, ("range", "angle", "smoothness"))
            logs = np.log(np.ravel(values[span])).tolist()
            if _turned(term, self.free):
                stretch, twice = (logs[0] - logs[1]) / 2, math.radians(2 * values[angle])
                found += [stretch * math.cos(twice), stretch * math.sin(twice)]
                found += [(logs[0] + logs[1]) / 2, *logs[2:]]
            elif span in self.free:
                found += logs
            elif angle in self.free:
                found.append(math.radians(values[angle]))
            if smoothness in self.free:
                found.append(math.log(values[smoothness]))
        return np.array(found)

    def values(self, place: Array, others: Values) -> dict[str, Any]:
        """The longer of two turned ranges comes first, and an angle is from 0 to 180."""
        found, rest = dict(others), iter(place.tolist())
        for key in self._variances:
            excess = next(rest) - math.log(self.offset)
            size = self.offset * math.expm1(excess) * (abs(excess) > 1e-12)
            found[key] = size / self.model.sizes[key]
        for term, _ in self.model.kernels:
            span, angle, smoothness = map(term.key, ("range", "angle", "smoothness"))
            logs = []
            if _turned(term, self.free):
                across, up, mean = next(rest), next(rest), next(rest)
                logs = [mean + math.hypot(across, up), mean - math.hypot(across, up)]
                found[angle] = math.degrees(math.atan2(up, across)) / 2 % 180
            elif angle in self.free:
                found[angle] = math.degrees(next(rest)) % 180
            if span in self.free:
                logs += [next(rest) for _ in range(np.size(others[span]) - len(logs))]
                found[span] = np.exp(logs).reshape(np.shape(others[span])).tolist()
            if smoothness in self.free:
                found[smoothness] = math.exp(next(rest))
        return found
