"""The cells of a grid as a table of points."""

import numpy as np

from blockmvn.tiles.grid import Array
from blockmvn.tiles.lattice import Lattice
from blockmvn.tiles.source import Source, digest


class Cells(Source):
    tag = "grid"
    dtype = np.dtype(np.float64)

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, self.shape = lattice, (lattice.size, len(lattice.axes))

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        places = np.unravel_index(np.arange(rows.start, rows.stop), self.lattice.shape)
        for to, at in enumerate(range(cols.start, cols.stop)):
            out[:, to] = self.lattice.axes[at][places[at]]

    def identity(self) -> str:
        return digest(self.tag, self.lattice.names, *self.lattice.axes)
