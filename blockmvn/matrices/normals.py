"""Random numbers that are a function of (seed, row, column). docs/format.md specifies them."""

import threading
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.special import ndtri

from blockmvn.tiles.grid import Array, length, shift, strips
from blockmvn.tiles.source import Source, digest

STREAM_VERSION = 1
LANE = 16
"""Columns that share a counter sequence. Philox gives four words for each count."""
MOST_ROWS = 2**60


class Stream(IntEnum):
    NORMAL = 0
    SCALE = 1
    IMAGINARY = 2
    ORDER = 3
    FIELD = 4
    TREND = 5


_ONE = np.float64(1).view(np.uint64)
_EMPTY = {
    "bit_generator": "Philox",
    "buffer": [0] * 4,
    "buffer_pos": 4,
    "has_uint32": 0,
    "uinteger": 0,
}
_own = threading.local()


def _generator() -> Any:
    """This thread's. Making one takes as long as 5,000 of its words."""
    if not hasattr(_own, "bits"):
        _own.bits = np.random.Philox(0)
    return _own.bits


def _as_items(words: Array) -> Array:
    """NumPy copies short rows much faster as one item each."""
    return words.view(f"V{8 * words.shape[1]}")


class Uniforms(Source):
    """Rows `start` onward of a seed's endless table of numbers in (0, 1)."""

    tag = "Uniforms"

    dtype = np.dtype(np.float64)
    least_rows = 16

    def __init__(
        self, n: int, d: int, seed: int, start: int = 0, stream: Stream = Stream.NORMAL
    ) -> None:
        self.shape, self.seed, self.start, self.stream = (n, d), seed, start, stream

    def transform(self, uniforms: Array) -> None:
        """Turns them, in place, into the numbers of this table."""

    def _words(self, top: int, cols: slice, out: Array) -> None:
        """A lane at a time, whose fixed cost is kept low for the sake of short tiles."""
        bits, counter = _generator(), [(self.start + top) * LANE // 4, 0, int(self.stream), 0]
        key = [self.seed % 2**64, self.seed >> 64]
        state = {**_EMPTY, "state": {"counter": counter, "key": key}}
        bands = [(out[band], (length(band), LANE)) for band in strips(len(out), LANE)]
        for edge in range(cols.start - cols.start % LANE, cols.stop, LANE):
            counter[1] = edge // LANE
            bits.state = state
            left, right = max(cols.start, edge), min(cols.stop, edge + LANE)
            for rows, shape in bands:
                words = bits.random_raw(shape)
                place = rows[:, left - cols.start : right - cols.start]
                if right - left == LANE:
                    place[...] = words
                else:
                    _as_items(place)[...] = _as_items(words[:, left - edge : right - edge])

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        if out.dtype != np.float64 or not out.flags.c_contiguous:
            for band in strips(len(out), LANE):
                for some in strips(out.shape[1], length(band)):
                    part = np.empty((length(band), length(some)))
                    Uniforms.read(self, shift(band, rows.start), shift(some, cols.start), part)
                    out[band, some] = part
            return
        self._words(rows.start, cols, out.view(np.uint64))
        for band in strips(out.size, 1):
            uniforms = out.reshape(-1)[band]
            # As the fraction of a float these 52 bits give 1 + k/2⁵², and so (k + ½)/2⁵².
            words = uniforms.view(np.uint64)
            words >>= np.uint64(12)
            words |= _ONE
            uniforms -= 1 - 2.0**-53
            self.transform(uniforms)

    def identity(self) -> str:
        return digest(self.tag, STREAM_VERSION, self.shape, self.seed, self.start, self.stream)


class Normals(Uniforms):
    tag = "Normals"

    def transform(self, uniforms: Array) -> None:
        ndtri(uniforms, out=uniforms)


class CircularNormals(Normals):
    """Complex, with E z z̄ = 1 and E z² = 0."""

    tag = "CircularNormals"

    dtype = np.dtype(np.complex128)  # type: ignore[assignment,unused-ignore]

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        super().read(rows, cols, out.real)
        imaginary = CircularNormals(*self.shape, self.seed, self.start, Stream.IMAGINARY)
        Uniforms.read(imaginary, rows, cols, out.imag)

    def transform(self, uniforms: Array) -> None:
        super().transform(uniforms)
        uniforms *= 0.5**0.5
