"""Random numbers that are a function of (seed, row, column). docs/format.md specifies them."""

import threading
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.special import ndtri

from blockmvn.tiles.grid import Array, length, strips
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


_ONE = np.float64(1).view(np.uint64)
_EMPTY = {
    "bit_generator": "Philox",
    "buffer": np.zeros(4, np.uint64),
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


def _columns(words: Array, first: int, count: int) -> Array:
    """A contiguous copy. NumPy moves short rows much faster as one item each."""
    if count == LANE:
        return words
    rows = np.ndarray(len(words), f"V{8 * count}", words, 8 * first, (8 * LANE,))
    return rows.copy().view(np.uint64).reshape(-1, count)


class Uniforms(Source):
    """Rows `start` onward of a seed's endless table of numbers in (0, 1)."""

    tag = "Uniforms"

    dtype = np.dtype(np.float64)

    def __init__(
        self, n: int, d: int, seed: int, start: int = 0, stream: Stream = Stream.NORMAL
    ) -> None:
        self.shape, self.seed, self.start, self.stream = (n, d), seed, start, stream

    def transform(self, uniforms: Array) -> Array:
        return uniforms

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        bits = _generator()
        key = np.array([self.seed % 2**64, self.seed >> 64], np.uint64)
        for lane in range(cols.start // LANE, -(-cols.stop // LANE)):
            left, right = max(cols.start, lane * LANE), min(cols.stop, (lane + 1) * LANE)
            counter = [(self.start + rows.start) * LANE // 4, lane, self.stream, 0]
            bits.state = {**_EMPTY, "state": {"counter": np.array(counter, np.uint64), "key": key}}
            for band in strips(len(out), LANE):
                words = _columns(bits.random_raw((length(band), LANE)), left % LANE, right - left)
                # As the fraction of a float these 52 bits give 1 + k/2⁵², and so (k + ½)/2⁵².
                words >>= np.uint64(12)
                words |= _ONE
                uniforms = words.view(np.float64)
                uniforms -= 1 - 2.0**-53
                out[band, left - cols.start : right - cols.start] = self.transform(uniforms)

    def identity(self) -> str:
        return digest(self.tag, STREAM_VERSION, self.shape, self.seed, self.start, self.stream)


class Normals(Uniforms):
    tag = "Normals"

    def transform(self, uniforms: Array) -> Array:
        return np.asarray(ndtri(uniforms, out=uniforms))


class CircularNormals(Normals):
    """Complex, with E z z̄ = 1 and E z² = 0."""

    tag = "CircularNormals"

    dtype = np.dtype(np.complex128)  # type: ignore[assignment,unused-ignore]

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        super().read(rows, cols, out.real)
        imaginary = CircularNormals(*self.shape, self.seed, self.start, Stream.IMAGINARY)
        Uniforms.read(imaginary, rows, cols, out.imag)

    def transform(self, uniforms: Array) -> Array:
        return np.asarray(super().transform(uniforms) * 0.5**0.5)
