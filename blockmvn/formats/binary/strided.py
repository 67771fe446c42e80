"""Numbers that lie uncompressed in a file, with others between them."""

import io

import numpy as np

from blockmvn.errors import StorageError
from blockmvn.formats.freshness import InPlace
from blockmvn.formats.raw import as_matrix, working_dtype
from blockmvn.storage.folder import read_into
from blockmvn.tiles.grid import Array
from blockmvn.tiles.source import DType

_MOST_BYTES = 2**19
_SKIPPED = 2**14
"""Bytes that cost less to read than to step over."""


class Strided(InPlace):
    """Entries that lie in a file at any even distances, forwards or backwards."""

    def __init__(
        self,
        path: str,
        name: str,
        offset: int,
        shape: tuple[int, ...],
        strides: tuple[int, ...],
        dtype: DType,
    ) -> None:
        self.path, self.offset, self.witness = path, offset, path
        self.shape, self.strides = as_matrix(shape, name), (*strides, 0)[:2]
        self.stored, self.dtype = dtype, working_dtype(dtype, name)
        self.layout = (offset, strides, dtype.str)

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        self.confirm()
        first = self.offset + rows.start * self.strides[0] + cols.start * self.strides[1]
        with io.FileIO(self.path) as file:
            self._fill(file, first, out)

    def _fill(self, file: io.FileIO, first: int, out: Array) -> None:
        """With one read if little lies between the entries, or else by halves."""
        steps = list(zip(out.shape, self.strides, strict=True))
        reach = [(size - 1) * stride for size, stride in steps]
        nbytes = abs(reach[0]) + abs(reach[1]) + self.stored.itemsize
        if nbytes > min(_MOST_BYTES, 2 * out.size * self.stored.itemsize + _SKIPPED):
            axis = max((0, 1), key=lambda axis: abs(steps[axis][1]) * (steps[axis][0] > 1))
            half = steps[axis][0] // 2
            before, after = (out[:, :half], out[:, half:]) if axis else (out[:half], out[half:])
            self._fill(file, first, before)
            self._fill(file, first + half * self.strides[axis], after)
            return
        back, buffer = -min(reach[0], 0) - min(reach[1], 0), np.empty(nbytes, "u1")
        file.seek(first - back)
        if not read_into(file, buffer):
            raise StorageError(f"{self.path} ends too early. Was it changed while being read?")
        out[...] = np.ndarray(out.shape, self.stored, buffer, back, self.strides)
