"""A stationary covariance wrapped around a torus, where the FFT diagonalizes it."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from blockmvn.matrices.stationary import Stationary
from blockmvn.tiles.grid import STRIP, Array, length, strips

SLAB = 2 * STRIP
"""Entries that are transformed at a time."""


def fast_size(least: float) -> int:
    """The next even number without a prime factor above 5."""
    whole = max(2, math.ceil(least))
    odd = [3**i * 5**j for i in range(10) for j in range(7)]
    return int(min(part << max(1, (-(-whole // part) - 1).bit_length()) for part in odd))


@dataclass(frozen=True)
class Torus:
    """A table on it is even along each axis but two `turned` ones, so only half is kept."""

    shape: tuple[int, ...]
    """Of the grid that lies in its corner."""
    sizes: tuple[int, ...]
    summed: tuple[bool, ...]
    """Along such an axis the covariance dies away in the padding, and both ways round are added.
    Along the others, one fades into the other beyond the grid's own lags."""
    turned: bool
    smooth: bool = True
    """False cuts off in the middle, instead of fading."""

    @property
    def size(self) -> int:
        return math.prod(self.sizes)

    @property
    def kept(self) -> tuple[int, ...]:
        whole = 2 * self.turned
        return (*self.sizes[:whole], *(size // 2 + 1 for size in self.sizes[whole:]))

    @property
    def half(self) -> tuple[int, ...]:
        """The frequencies that a real field needs."""
        return (*self.sizes[:-1], self.sizes[-1] // 2 + 1)

    @property
    def table_bytes(self) -> int:
        return 8 * math.prod(self.kept)

    @property
    def field_bytes(self) -> int:
        """To transform one field."""
        slab = max(SLAB, 2 * math.prod(self.half[1:])) if len(self.sizes) > 1 else 2 * self.size
        return 16 * math.prod(self._halfway) + 8 * (6 * slab + 40 * self.sizes[0])

    @property
    def _halfway(self) -> tuple[int, ...]:
        """A field's shape while only its middle axis, if it has one, is not in frequencies."""
        return (self.half[0], *self.shape[1:-1], *self.half[1:][-1:])

    def _ways(self, axis: int) -> Iterator[tuple[slice, Array, Array]]:
        """For each way round: the entries that it adds to, its lags there, and their weights."""
        n, m, places = self.shape[axis], self.sizes[axis], np.arange(self.kept[axis])
        for lags in (places, places - m):
            if self.summed[axis]:
                weights = 1.0 * (np.abs(lags) < m)
            elif self.smooth:
                t = np.clip((np.abs(lags) - n + 1) / (m - 2 * n + 2), 1e-9, 1 - 1e-9)
                weights = (1 + np.tanh((1 / t - 1 / (1 - t)) / 2)) / 2
            else:
                weights = (1 + np.sign(m - 2 * np.abs(lags))) / 2
            used = np.flatnonzero(weights)
            span = slice(int(used[0]), int(used[-1]) + 1)
            yield span, lags[span], weights[span]

    def _transformed(self, table: Array) -> Array:
        """Its own inverse, but for a factor of `size`. It overwrites the table."""
        from scipy import fft

        if even := range(2 * self.turned, table.ndim):
            table = fft.dctn(table, 1, axes=tuple(even), overwrite_x=True)
        for plane in np.moveaxis(np.atleast_3d(table), 2, 0) if self.turned else ():
            plane[...] = fft.fft2(plane).real
        return table

    def spectrum(self, field: Stationary) -> Array:
        """The eigenvalues."""
        table = np.zeros(self.kept)
        for ways in itertools.product(*map(self._ways, range(len(self.sizes)))):
            spans, lags, weights = zip(*ways, strict=True)
            for some in strips(len(lags[0]), math.prod(map(len, lags[1:])), SLAB):
                weight = reduce(np.multiply.outer, (weights[0][some], *weights[1:]))
                table[spans][some] += weight * field.shared([lags[0][some], *lags[1:]])
        table.flat[0] += field.variance - field.shared([np.zeros(1)] * table.ndim).item()
        return self._transformed(table)

    def error(self, field: Stationary, spectrum: Array) -> float:
        """The largest gap between its covariance and the field's, over all lags of the grid."""
        table, whole = self._transformed(spectrum / self.size), 2 * self.turned
        table.flat[0] -= field.variance - field.shared([np.zeros(1)] * table.ndim).item()
        lags = [np.arange(1 - n if at < whole else 0, n) for at, n in enumerate(self.shape)]
        places = [
            lag % m if at < whole else np.minimum(lag, m - lag)
            for at, (lag, m) in enumerate(zip(lags, self.sizes, strict=True))
        ]
        gaps = (
            table[np.ix_(places[0][some], *places[1:])] - field.shared([lags[0][some], *lags[1:]])
            for some in strips(len(lags[0]), math.prod(map(len, lags[1:])), SLAB)
        )
        return max(float(np.abs(gap).max()) for gap in gaps)

    def unfolded(self, table: Array, rows: slice) -> Array:
        """A kept table at the frequencies of `half`, for some of the first axis."""
        spans, whole = [rows, *(slice(0, size) for size in self.half[1:])], 2 * self.turned
        for at, (span, m) in enumerate(zip(spans, self.sizes, strict=True)):
            if at < whole or span.stop <= self.kept[at]:
                table = table[(*[slice(None)] * at, span)]
            else:
                places = np.arange(span.start, span.stop)
                table = table.take(np.minimum(places, m - places), axis=at)
        return table

    def slabs(self, count: int) -> Iterator[slice]:
        """Of the first axis, for so many fields at once."""
        return strips(self.half[0], 2 * count * math.prod(self.half[1:]), SLAB)

    def _to_cells(self, halfway: Array, out: Array) -> None:
        from scipy import fft

        if len(self.sizes) > 1:
            halfway = fft.ifft(halfway, axis=1, norm="forward", overwrite_x=True)
        lines = strips(self.shape[0], 2 * halfway[:, 0].size, SLAB)
        for some in lines if len(self.sizes) > 1 else [slice(None)]:
            wide = fft.irfft(halfway[:, some], self.sizes[-1], norm="forward")
            out[:, some] = wide[..., : self.shape[-1]]

    def _cropped(self, slab: Array) -> Array:
        from scipy import fft

        if len(self.sizes) < 3:
            return slab
        return np.asarray(fft.ifft(slab, axis=2, norm="forward", overwrite_x=True))[
            :, :, : self.shape[1]
        ]

    def synthesize(self, coefficients: Callable[[slice], Array], out: Array) -> None:
        """Fields on the grid, from their Fourier coefficients, a slab of `half` at a time."""
        halfway = np.empty((len(out), *self._halfway), np.complex128)
        for some in self.slabs(len(out)):
            halfway[:, some] = self._cropped(coefficients(some))
        self._to_cells(halfway, out)

    def convolve(self, spectrum: Array, x: Array) -> None:
        """Multiplies fields on the grid by the covariance, in place."""
        from scipy import fft

        halfway = np.zeros((len(x), *self._halfway), np.complex128)
        if len(self.sizes) == 1:
            halfway[...] = fft.rfft(x, self.sizes[0], norm="forward")
        else:
            for some in strips(self.shape[0], 2 * halfway[:, 0].size, SLAB):
                halfway[:, some] = fft.rfft(x[:, some], self.sizes[-1], norm="forward")
            halfway = fft.fft(halfway, axis=1, norm="forward", overwrite_x=True)
        for some in self.slabs(len(x)):
            slab = halfway[:, some]
            if len(self.sizes) == 3:
                slab = fft.fft(slab, self.sizes[1], axis=2, norm="forward")
            slab *= self.unfolded(spectrum, some)
            halfway[:, some] = self._cropped(slab)
        self._to_cells(halfway, x)


def padded(field: Stationary, reach: Array, fading: Sequence[float] | None = None) -> Torus:
    """Padded by `reach` along each axis, or doubled and widened by `fading` where that is less."""
    shape = field.shape
    full = [fast_size(min(n + lag, 2.0**40)) for n, lag in zip(shape, reach, strict=True)]
    widths = [0.0] * len(shape) if fading is None else fading
    doubled = [fast_size(2 * n + width) for n, width in zip(shape, widths, strict=True)]
    summed = tuple(a <= b for a, b in zip(full, doubled, strict=True))
    return Torus(shape, tuple(map(min, full, doubled)), summed, field.turned, fading is not None)


def batch_of(torus: Torus) -> int:
    """Fields that are transformed together."""
    return max(1, SLAB // (2 * math.prod(torus.half)))


def on_cells(torus: Torus, rows: slice) -> Array:
    """Room for the fields of these rows."""
    return np.zeros((length(rows), *torus.shape))
