"""A grid of evenly spaced points. In the code a `Grid` is one of tiles, hence the other name."""

import math
from dataclasses import dataclass

import numpy as np

from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.places import Places

_CHUNK = 2**21
"""Entries that a chunk is kept to, if one slice has no more."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """Its cells are numbered with the last axis running fastest."""

    names: tuple[str, ...]
    axes: tuple[Array, ...]
    """As the user gave them, to label results."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def steps(self) -> Array:
        return np.array([(axis[-1] - axis[0]) / max(1, len(axis) - 1) for axis in self.axes])

    @property
    def places(self) -> Places:
        return Places(self.names, self._column)

    def _column(self, at: int) -> Array:
        return np.broadcast_to(np.ix_(*self.axes)[at], self.shape).astype(np.float64).ravel()

    def aligned(self, table: Grid) -> Grid:
        """Chunks near those of a table, each of which holds whole slices along the first axis."""
        (height, width), inner = table.chunk, self.size // self.shape[0]
        width = inner * max(1, width // inner)
        return Grid.regular(table.shape, (min(height, max(1, _CHUNK // width)), width))

    def same_cells(self, other: "Lattice") -> bool:
        return self.shape == other.shape and all(map(np.array_equal, self.axes, other.axes))

    def coordinates(self) -> Array:
        """A row for each cell, spaced evenly to the last bit that the axes may have lost."""
        table = np.empty((*self.shape, len(self.axes)))
        even = [np.linspace(axis[0], axis[-1], len(axis)) for axis in self.axes]
        for at, values in enumerate(np.ix_(*even)):
            table[..., at] = values
        return table.reshape(self.size, -1)
