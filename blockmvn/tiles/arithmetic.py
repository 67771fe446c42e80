"""Sums over the rows or the columns of a table, and other small operations on one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from blockmvn.tiles.grid import Array, Axis, Grid, length, strips
from blockmvn.tiles.source import DType, Source, Target, View
from blockmvn.tiles.step import Finish, Place, Product, Runner, Step, copy

_LONG_ROW = 512


def square(values: Array) -> Array:
    return np.asarray((values * values.conj()).real)


class Typed(Protocol):
    @property
    def dtype(self) -> DType: ...


def double(*sources: Typed | None) -> DType:
    """float64, or complex128 if any of the sources is complex."""
    return np.result_type(np.float64, *(source.dtype for source in sources if source is not None))


class Minus(View):
    """`base` with a vector taken from every row."""

    def __init__(self, base: Source, vector: Array) -> None:
        super().__init__(base, vector)
        self.vector, self.dtype = vector, double(base, vector)

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        self.base.read(rows, cols, out)
        out -= self.vector[cols]


def add_to_rows(tile: Array, vector: Array) -> None:
    """NumPy pays for each row, so many short ones are taken as a few long ones."""
    times = _LONG_ROW // len(vector)
    if tile.flags.c_contiguous and 1 < times < len(tile):
        whole = len(tile) - len(tile) % times
        long = tile[:whole].reshape(-1, times * len(vector))
        long += vector[None].repeat(times, 0).ravel()
        tile = tile[whole:]
    tile += vector


@dataclass(frozen=True)
class Plus:
    """Adds a vector to every row: last, so that it rounds away no digit of the sum."""

    vector: Array

    def __call__(self, tile: Array, place: Place) -> Array:
        add_to_rows(tile, self.vector[place.cols])
        return tile


class Membership(Source):
    """One row of ones, by which all n observations are summed."""

    dtype = np.dtype(np.float64)

    def __init__(self, n: int) -> None:
        self.shape = 1, n

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        out[...] = 1


class RowSums(View):
    """One column: each row's sum of a real function of its entries."""

    def __init__(self, base: Source, grid: Grid, function: Callable[[Array], Array]) -> None:
        super().__init__(base)
        self.axis, self.function = grid.cols, function
        self.shape = (base.shape[0], 1)
        self.dtype = np.dtype(np.float64)
        self.chunk = None
        self.workspace += grid.rows.tile * grid.cols.tile * double(base).itemsize

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        out[...] = 0
        memory = np.empty(len(out) * self.axis.tile, double(self.base))
        for span in self.axis:
            if not self.base.known_zero(rows, span):
                tile = memory[: len(out) * length(span)].reshape(len(out), -1)
                self.base.read(rows, span, tile)
                for band in strips(*tile.shape):
                    out[band, 0] += self.function(tile[band]).sum(axis=1)


def column_of(grid: Grid) -> Grid:
    return Grid(grid.rows, Axis((0, 1)))


def written(run: Runner, write: Callable[[Target], None], grid: Grid, dtype: DType) -> Array:
    """What `write` puts in its target, which is small enough to be an array."""
    target = run.scratch("sums", grid, dtype)
    write(target)
    values = target.block()
    run.release(target)
    return values


def gathered(run: Runner, step: Callable[[Target], Step], grid: Grid, dtype: DType) -> Array:
    def write(out: Target) -> None:
        run.run(step(out))

    return written(run, write, grid, dtype)


def row_sums(run: Runner, table: Source, grid: Grid, function: Callable[[Array], Array]) -> Array:
    sums = RowSums(table, grid, function)
    return gathered(run, lambda out: copy("sum", sums, out), column_of(grid), sums.dtype)[:, 0]


def times(run: Runner, few: Source, table: Source, grid: Grid, *, transpose: bool = False) -> Array:
    """`few` rows times a table on `grid`, or times its transpose."""
    inner, outer = (grid.cols, grid.rows) if transpose else (grid.rows, grid.cols)
    result = Grid(Axis.regular(few.shape[0], max(run.tile, 16)), outer)
    product = Product(few, table, inner, sign=+1.0, transpose=transpose)
    dtype = double(few, table)
    return gathered(
        run, lambda out: Step("multiply", result, dtype, out=out, product=product), result, dtype
    )


def reorder(
    run: Runner,
    source: Source,
    out: Target,
    rows: Array | None,
    cols: Array | None,
    finish: Finish | None = None,
) -> None:
    """out = source[rows][:, cols]. One side at a time, or each tile would read everything."""
    if rows is not None and cols is not None:
        half = run.scratch("reordered", out.grid, out.dtype)
        run.run(copy("reorder", source.take(rows=rows), half))
        run.run(copy("reorder", half.take(cols=cols), out, finish))
        run.release(half)
    else:
        run.run(copy("reorder", source.take(rows, cols), out, finish))
