"""Anything with a shape that slices, read through its own library."""

import math
import threading
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from blockmvn.errors import BlockMVNError, StorageError
from blockmvn.formats.raw import as_matrix, hash_files, working_dtype
from blockmvn.tiles.grid import STRIP, Array, Grid, shift, strips
from blockmvn.tiles.held import Held
from blockmvn.tiles.source import Source, digest

LIBRARY_LOCK = threading.RLock()


def held(array: Array, name: str) -> Source:
    as_matrix(array.shape, name)
    return Held(array, working_dtype(array.dtype, name))


class Sliced(Source):
    """Reads a chunk or a strip at a time, so that the library's own copies stay small."""

    portable = False
    copies = 3
    """Of a chunk while it is decoded: as stored, decoded, and cut to the slice."""

    def __init__(self, array: Any, name: str, chunk: tuple[int, ...] | None) -> None:
        self.array, self.name, self.ndim = array, name, len(array.shape)
        self.shape = as_matrix(tuple(array.shape), name)
        self.dtype = working_dtype(np.dtype(array.dtype), name)
        if chunk:
            self.chunk, self.decodes = as_matrix(chunk, name), True
            self.workspace = self.copies * math.prod(chunk) * self.dtype.itemsize

    def cut(self, rows: slice, cols: slice) -> Any:
        return self.array[rows, cols] if self.ndim == 2 else self.array[rows]

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        if self.chunk:
            places = [place for _, _, _, place in self._grid.cover(rows, cols)]
        else:
            places = [(band, slice(0, out.shape[1])) for band in strips(*out.shape)]
        for place in places:
            try:
                part = self.cut(shift(place[0], rows.start), shift(place[1], cols.start))
                if np.ma.isMaskedArray(part):
                    part = np.ma.filled(part.astype(np.result_type(part.dtype, np.float32)), np.nan)
                out[place] = np.asarray(part).reshape(out[place].shape)
            except (BlockMVNError, MemoryError):
                raise
            except Exception as error:
                raise StorageError(
                    f"cannot read {self.name} near row {rows.start + place[0].start}, column "
                    f"{cols.start + place[1].start} ({type(error).__name__}: {error}). "
                    "Check that it is intact and still open."
                ) from error

    @cached_property
    def _grid(self) -> Grid:
        return self.pieces()


class Locked(Sliced):
    """For a library that may not be safe for threads."""

    def cut(self, rows: slice, cols: slice) -> Any:
        with LIBRARY_LOCK:
            return super().cut(rows, cols)


class InFile(Locked):
    """An array of a file that we opened."""

    def __init__(
        self, array: Any, name: str, chunk: tuple[int, ...] | None, path: str, key: str
    ) -> None:
        super().__init__(array, name, chunk)
        self.path, self.key = path, key

    def identity(self) -> str:
        return digest(self.key, hash_files([self.path]))


class Typed:
    """Gives a dtype to an array that states none, or not the one that it hands out."""

    def __init__(self, array: Any, shape: tuple[int, ...] | None = None) -> None:
        self.array, self.shape = array, tuple(shape or array.shape)
        self.dtype = np.asarray(array[(slice(0, 1),) * len(self.shape)]).dtype

    def __getitem__(self, key: Any) -> Any:
        return self.array[key]


class Sparse(Source):
    """A SciPy sparse matrix. Its empty tiles are never made dense."""

    portable = False

    def __init__(self, matrix: Any, name: str) -> None:
        self.shape = as_matrix(matrix.shape, name)
        self.dtype = working_dtype(matrix.dtype, name)
        self.matrix = matrix.reshape(self.shape).tocsr()

    def _entries(self, rows: slice, cols: slice) -> Iterator[tuple[Array, Array, Array]]:
        """Row, column and value of the rectangle's entries, a strip's worth at a time."""
        starts = self.matrix.indptr[rows.start : rows.stop + 1]
        for at in range(starts[0], starts[-1], STRIP):
            columns = self.matrix.indices[at : min(at + STRIP, starts[-1])]
            inside = np.flatnonzero((columns >= cols.start) & (columns < cols.stop))
            if len(inside):
                row = np.searchsorted(starts, at + inside, side="right") - 1
                yield row, columns[inside] - cols.start, self.matrix.data[at + inside]

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        out[...] = 0
        for i, j, values in self._entries(rows, cols):
            np.add.at(out, (i, j), values)

    def known_zero(self, rows: slice, cols: slice) -> bool:
        return next(self._entries(rows, cols), None) is None

    def identity(self) -> str:
        matrix = self.matrix
        return digest("sparse", self.shape, matrix.indptr, matrix.indices, matrix.data)
