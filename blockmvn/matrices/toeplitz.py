"""A symmetric Toeplitz matrix, from its first row."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from blockmvn.tiles.grid import Array, length, strips
from blockmvn.tiles.source import Source, digest

_DIRECT = 256
"""Variables up to which a plain product is as fast as a convolution."""


class Toeplitz(Source):
    tag = "toeplitz"
    symmetric = True
    structure = "toeplitz"

    def __init__(self, first_row: Array) -> None:
        d = len(first_row)
        self.shape, self.dtype = (d, d), first_row.dtype
        self.diagonals = np.concatenate([first_row[:0:-1].conj(), first_row])

    @property
    def row(self) -> Array:
        return self.diagonals[self.shape[0] - 1 :]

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

    def subset(self, variables: Array) -> Source | None:
        """Evenly spaced variables have a Toeplitz covariance too."""
        steps = np.diff(variables)
        if not len(variables) or (steps != steps[:1]).any():
            return None
        return Toeplitz(self.diagonals[self.shape[0] - 1 + variables - variables[0]])

    def times(self, x: Array) -> Array:
        """As a convolution, whose rounding is relative to the largest entry of each result."""
        if self.shape[0] <= _DIRECT:
            return np.asarray(x @ self.block().T)
        from scipy import fft

        d, real = self.shape[0], x.dtype.kind == self.dtype.kind == "f"
        size = fft.next_fast_len(2 * d - 1, real)
        forward, back = (fft.rfft, fft.irfft) if real else (fft.fft, fft.ifft)
        spectrum = forward(self.diagonals[::-1], size)
        out = np.empty(x.shape, np.result_type(x.dtype, self.dtype))
        for band in strips(len(x), size):
            out[band] = back(forward(x[band], size) * spectrum, size)[:, d - 1 : 2 * d - 1]
        return out

    def identity(self) -> str:
        return digest(self.tag, self.diagonals)


def identity(d: int) -> Toeplitz:
    return Toeplitz(np.eye(1, d)[0])
