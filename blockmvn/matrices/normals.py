"""Random numbers that are a function of (seed, row, column). docs/format.md specifies them."""

from enum import IntEnum

import numpy as np
from scipy.special import ndtri

from blockmvn.tiles.grid import Array, Axis, shift, strips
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
        bits = np.random.Philox(key=self.seed)
        state = dict(bits.state)
        first = cols.start // LANE
        lanes = Axis.regular(cols.stop - first * LANE, LANE)
        for at, in_lane, in_out in lanes.cover(shift(cols, -first * LANE)):
            row = self.start + rows.start
            counter = np.array([row * LANE // 4, first + at, self.stream, 0], np.uint64)
            bits.state = {**state, "state": {**state["state"], "counter": counter}}  # type: ignore[dict-item,typeddict-item,unused-ignore]
            for band in strips(len(out), LANE):
                words = bits.random_raw((band.stop - band.start, LANE))[:, in_lane]
                uniforms = (words >> np.uint64(12)).astype(np.float64)
                uniforms += 0.5
                uniforms *= 2.0**-52
                out[band, in_out] = self.transform(uniforms)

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
