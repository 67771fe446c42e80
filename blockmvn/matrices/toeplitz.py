"""A symmetric Toeplitz matrix, from its first row."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from blockmvn.tiles.grid import Array, length
from blockmvn.tiles.source import Source, digest


class Toeplitz(Source):
    tag = "toeplitz"
    symmetric = True

    def __init__(self, first_row: Array) -> None:
        d = len(first_row)
        self.shape, self.dtype = (d, d), first_row.dtype
        self.diagonals = np.concatenate([first_row[:0:-1].conj(), first_row])

    def _crossed(self, rows: slice, cols: slice) -> Array:
        """The diagonals that cross a rectangle, from its lower left corner."""
        middle = self.shape[0] - 1
        return self.diagonals[middle + cols.start - rows.stop + 1 : middle + cols.stop - rows.start]

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        out[...] = sliding_window_view(self._crossed(rows, cols), length(cols))[::-1]

    def known_zero(self, rows: slice, cols: slice) -> bool:
        return not self._crossed(rows, cols).any()

    def known_diagonal(self) -> Array:
        return np.full(self.shape[0], self.diagonals[self.shape[0] - 1])

    def identity(self) -> str:
        return digest(self.tag, self.diagonals)
