"""What the engine reads from, and what it writes to."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
import xxhash

from blockmvn.tiles.grid import STRIP, Array, Grid, length
from blockmvn.tiles.names import Paged, as_json
from blockmvn.tiles.tile import Tile

DType = np.dtype[Any]


def digest(*parts: object) -> str:
    """A hash of arrays and of values that JSON can hold."""
    state = xxhash.xxh3_128()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype.str}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        elif isinstance(part, Paged):
            for piece in as_json(part):
                state.update(piece)
        else:
            state.update(json.dumps(part, sort_keys=True).encode())
    return state.hexdigest()


class Source(ABC):
    """A matrix that hands out any rectangle of itself, from any thread."""

    tag = ""
    """Stands for this kind of source in the identities of stored jobs, so it never changes. A
    source without one is known by its entries."""
    shape: tuple[int, int]
    dtype: DType
    chunk: tuple[int, int] | None = None
    """The blocks that it is stored in."""
    decodes = False
    """Reading any entry decodes its whole chunk, so chunks should be read once."""
    workspace = 0
    """Bytes that one `read` allocates, beyond a few strips."""
    portable = True
    """Another process that sees the same storage can read it, and it is small when pickled."""
    witness: str | None = None
    """A file of it, by which to tell whether another machine sees the same storage."""
    mirrored = False
    """Off the diagonal tiles, one half is read from the other."""
    symmetric = False
    """Symmetric and finite by construction, so that it needs no check."""

    @abstractmethod
    def read(self, rows: slice, cols: slice, out: Array) -> None:
        """Fill `out`, which may have any strides and any floating dtype."""

    def tile(self, rows: slice, cols: slice, buffer: Array) -> Tile:
        """The rectangle in its cheapest form. The caller must not change it."""
        if self.known_zero(rows, cols):
            return None
        self.read(rows, cols, buffer)
        return buffer

    def known_zero(self, rows: slice, cols: slice) -> bool:
        """Whether the rectangle is known to be zero without reading it."""
        return False

    def block(self, rows: slice | None = None, cols: slice | None = None) -> Array:
        """The rectangle as a new array; the whole matrix by default."""
        rows = rows or slice(0, self.shape[0])
        cols = cols or slice(0, self.shape[1])
        out = np.empty((length(rows), length(cols)), self.dtype)
        if out.size:
            self.read(rows, cols, out)
        return out

    def pieces(self, entries: int = STRIP) -> Grid:
        """A grid of whole chunks, about `entries` entries a tile, to pass over everything once."""
        height, width = self.chunk or (1, 1)
        width *= max(1, min(-(-self.shape[1] // width), entries // (height * width)))
        height *= max(1, entries // (height * width))
        return Grid.regular(self.shape, (height, width))

    def identity(self) -> str | None:
        """A hash that changes when any entry does, or None if there can be none."""
        grid = self.pieces()
        return digest(self.shape, [digest(self.block(r, c)) for r in grid.rows for c in grid.cols])


Receipt = tuple[int, int, int]
"""The row and column of a written chunk, and its checksum or ZERO."""

ZERO = -1


class Target(Source):
    """A matrix that is written once, a tile at a time, and can be read where it is written."""

    grid: Grid

    @abstractmethod
    def write(self, rows: slice, cols: slice, tile: Tile) -> list[Receipt]:
        """Store a rectangle of whole chunks. Writing the same again is harmless."""

    def holds(self, rows: slice, cols: slice) -> list[Receipt] | None:
        """The rectangle's receipts, if an earlier attempt wrote all of it and it is intact."""
        return None

    def nbytes(self) -> int:
        """What it takes up once it is written."""
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    def share(self, source: Source, rows: int) -> None:
        """Take over, without copying, what can be of the first `rows` rows of tiles of `source`."""

    @abstractmethod
    def park(self, rows: slice, cols: slice, total: Array, terms: int) -> None:
        """Keep a tile's unfinished sum, which includes every product before `terms`."""

    @abstractmethod
    def unpark(self, rows: slice, cols: slice, total: Array) -> int | None:
        """Load a parked sum and return its `terms`. Without one, the sum starts again."""

    @abstractmethod
    def seal(self, receipts: Iterable[Receipt]) -> None:
        """End the writing. Chunks without a receipt are zero."""
