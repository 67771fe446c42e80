"""Sources and targets that show another one differently, without copying it."""

import copy
from collections.abc import Callable, Iterable
from typing import cast

import numpy as np

from blockmvn.errors import InputError
from blockmvn.tiles.grid import Array, length, on_diagonal, shift, strips
from blockmvn.tiles.source import Receipt, Source, Target, digest
from blockmvn.tiles.tile import Tile, first_not_finite, mirror_lower


class View(Source):
    """Takes over the traits of `base`. Subclasses change what differs."""

    def __init__(self, base: Source, *settings: object) -> None:
        self.base = base
        self.settings, self.witness = settings, base.witness
        self.shape, self.dtype, self.chunk = base.shape, base.dtype, base.chunk
        self.decodes, self.workspace, self.portable = base.decodes, base.workspace, base.portable

    def on(self, base: Source) -> "View":
        """The same view of a staged copy of its base."""
        view = copy.copy(self)
        view.base, view.decodes, view.portable = base, base.decodes, base.portable
        view.witness = base.witness
        view.workspace += base.workspace - self.base.workspace
        return view

    def identity(self) -> str | None:
        if not self.tag:
            return super().identity()
        base = self.base.identity()
        return base and digest(self.tag, base, *self.settings)


class Transposed(View):
    tag = "Transposed"

    def __init__(self, base: Source) -> None:
        super().__init__(base)
        self.shape = base.shape[1], base.shape[0]
        self.chunk = base.chunk and (base.chunk[1], base.chunk[0])
        self.symmetric = base.symmetric

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        self.base.read(cols, rows, out.T)

    def known_zero(self, rows: slice, cols: slice) -> bool:
        return self.base.known_zero(cols, rows)


class Window(View):
    """A rectangle of `base`."""

    tag = "Window"

    def __init__(self, base: Source, rows: slice, cols: slice) -> None:
        super().__init__(base, rows.start, rows.stop, cols.start, cols.stop)
        self.top, self.left = rows.start, cols.start
        self.shape = length(rows), length(cols)
        self.symmetric = base.symmetric and rows == cols

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        self.base.read(shift(rows, self.top), shift(cols, self.left), out)

    def tile(self, rows: slice, cols: slice, buffer: Array) -> Tile:
        return self.base.tile(shift(rows, self.top), shift(cols, self.left), buffer)

    def known_zero(self, rows: slice, cols: slice) -> bool:
        return self.base.known_zero(shift(rows, self.top), shift(cols, self.left))


class Finite(View):
    """`base`, refusing NaN and infinity as they are read."""

    def __init__(self, base: Source, name: str) -> None:
        super().__init__(base)
        self.name = name

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        self.base.read(rows, cols, out)
        refuse_not_finite(out, rows, cols, self.name)

    def known_zero(self, rows: slice, cols: slice) -> bool:
        return self.base.known_zero(rows, cols)


def refuse_not_finite(tile: Array, rows: slice, cols: slice, name: str) -> None:
    if at := first_not_finite(tile):
        what = "NaN" if np.isnan(tile[at]) else "infinity"
        raise InputError(
            f"{name} has {what} at row {rows.start + at[0]}, column {cols.start + at[1]} "
            "(counted from 0). Fill in that entry, or leave out its row and column."
        )


class Taken(View):
    """Chosen rows and columns of `base`.

    A read passes over the blocks of `base` that hold any of its entries, so it is cheap where
    the indices on at least one side are sorted.
    """

    tag = "Taken"

    def __init__(self, base: Source, rows: Array, cols: Array, edge: int = 256) -> None:
        super().__init__(base, rows, cols)
        self.rows, self.cols = rows, cols
        self.shape = len(rows), len(cols)
        self.symmetric = base.symmetric and np.array_equal(rows, cols)
        fitting = base.chunk and 64 <= base.chunk[0] * base.chunk[1] <= 2**22
        self.blocks = base.chunk if base.chunk and fitting else (edge, edge)
        self.chunk = None
        self.workspace += self.blocks[0] * self.blocks[1] * base.dtype.itemsize

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        columns = _by_block(self.cols[cols], self.blocks[1])
        for row_span, row_to, row_from in _by_block(self.rows[rows], self.blocks[0]):
            for col_span, col_to, col_from in columns:
                block = self.base.block(row_span, col_span)
                for band in strips(len(row_to), len(col_to)):
                    out[np.ix_(row_to[band], col_to)] = block[np.ix_(row_from[band], col_from)]
                del block


def _by_block(indices: Array, block: int) -> list[tuple[slice, Array, Array]]:
    """For each block that `indices` touch: the span needed, and where entries go and come from."""
    order = np.argsort(indices, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(indices[order] // block)) + 1)
    return [
        (slice(int(indices[to[0]]), int(indices[to[-1]]) + 1), to, indices[to] - indices[to[0]])
        for to in groups
    ]


class Mapped(View):
    """A function of each entry of `base`. It must be picklable, and keep the array's shape."""

    tag = "Mapped"

    def __init__(self, base: Source, function: Callable[[Array], Array]) -> None:
        super().__init__(base, function.__name__)
        self.function = function

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        self.base.read(rows, cols, out)
        for band in strips(*out.shape):
            out[band] = self.function(out[band])

    def known_zero(self, rows: slice, cols: slice) -> bool:
        return self.function is np.conjugate and self.base.known_zero(rows, cols)


def conjugate(source: Source) -> Source:
    return Mapped(source, np.conjugate) if source.dtype.kind == "c" else source


class Scaled(View):
    """D A D, for a diagonal D."""

    tag = "Scaled"

    def __init__(self, base: Source, scales: Array) -> None:
        super().__init__(base, scales)
        self.scales, self.symmetric = scales, base.symmetric
        self.dtype = np.result_type(base.dtype, np.float64)

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        self.base.read(rows, cols, out)
        for band in strips(*out.shape):
            # The scales are multiplied first, so that symmetry stays exact.
            out[band] *= np.outer(self.scales[shift(band, rows.start)], self.scales[cols])

    def known_zero(self, rows: slice, cols: slice) -> bool:
        return self.base.known_zero(rows, cols)


class Rediagonalized(View):
    """`base` times a weight, with another diagonal."""

    def __init__(self, base: Source, diagonal: Array, weight: float = 1.0) -> None:
        super().__init__(base, diagonal, weight)
        self.diagonal, self.weight, self.symmetric = diagonal, weight, base.symmetric
        self.dtype = np.result_type(base.dtype, np.float64)

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        self.base.read(rows, cols, out)
        if self.weight != 1:
            out *= self.weight
        variables, at = on_diagonal(rows, cols)
        out[at] = self.diagonal[variables]

    def known_zero(self, rows: slice, cols: slice) -> bool:
        return not len(on_diagonal(rows, cols)[0]) and self.base.known_zero(rows, cols)


class TargetView(View, Target):
    """Passes everything on to `target`. Subclasses change what differs."""

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self.target, self.grid = target, target.grid

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        self.target.read(rows, cols, out)

    def write(self, rows: slice, cols: slice, tile: Tile) -> list[Receipt]:
        return self.target.write(rows, cols, tile)

    def park(self, rows: slice, cols: slice, total: Array, terms: int) -> None:
        self.target.park(rows, cols, total, terms)

    def unpark(self, rows: slice, cols: slice, total: Array) -> int | None:
        return self.target.unpark(rows, cols, total)

    def seal(self, receipts: Iterable[Receipt]) -> None:
        self.target.seal(receipts)


class Flipped(TargetView):
    """Takes the transpose of what `target` is to hold."""

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self.grid = target.grid.T
        self.shape, self.chunk = self.grid.shape, self.grid.chunk

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        self.target.read(cols, rows, out.T)

    def write(self, rows: slice, cols: slice, tile: Tile) -> list[Receipt]:
        return self.target.write(cols, rows, None if tile is None else tile.T)

    def holds(self, rows: slice, cols: slice) -> list[Receipt] | None:
        return self.target.holds(cols, rows)

    def park(self, rows: slice, cols: slice, total: Array, terms: int) -> None:
        self.target.park(cols, rows, total.T, terms)

    def unpark(self, rows: slice, cols: slice, total: Array) -> int | None:
        return self.target.unpark(cols, rows, total.T)


class Mirrored(TargetView):
    """Takes the lower tiles of a Hermitian matrix and writes both halves."""

    def write(self, rows: slice, cols: slice, tile: Tile) -> list[Receipt]:
        if rows == cols:
            if isinstance(tile, np.ndarray):
                mirror_lower(tile)
            return self.target.write(rows, cols, tile)
        receipts = self.target.write(rows, cols, tile)
        if isinstance(tile, np.ndarray) and tile.dtype.kind == "c":
            np.conjugate(tile, out=tile)
        return receipts + self.target.write(cols, rows, None if tile is None else tile.T)

    def holds(self, rows: slice, cols: slice) -> list[Receipt] | None:
        lower = self.target.holds(rows, cols)
        upper = lower and self.target.holds(cols, rows)
        return lower + upper if lower and upper else None


def take(source: Source, rows: Array | None, cols: Array | None, tile: int = 256) -> Source:
    """The cheapest view of chosen rows and columns. None chooses all.

    A source without chunks is read in blocks no larger than a `tile`.
    """
    if rows is None and cols is None:
        return source
    down = np.arange(source.shape[0]) if rows is None else rows
    across = np.arange(source.shape[1]) if cols is None else cols
    if own := getattr(source, "take", None):
        return cast(Source, own(down, across))
    if all(len(run) and (np.diff(run) == 1).all() for run in (down, across)):
        return Window(source, *(slice(int(run[0]), int(run[-1]) + 1) for run in (down, across)))
    return Taken(source, down, across, max(64, min(tile, 256)))
