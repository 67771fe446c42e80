"""Sums over the rows of each group, in time that does not grow with the number of groups."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from blockmvn.tiles.arithmetic import RowSums, column_of, gathered, times
from blockmvn.tiles.grid import Array, Axis, Grid, length, shift, strips
from blockmvn.tiles.source import Source, View
from blockmvn.tiles.step import Runner, copy

_FEW = 16
"""Up to this many groups, a product with their indicators is taken for the faster way: chosen."""


def group_bytes(count: int, d: int) -> int:
    """What a pooled covariance holds for its groups: two means, a task's sums, and the sizes."""
    return count * (32 * d + 32)


class _Indicators(View):
    """Row g is 1 at the observations of group g."""

    def __init__(self, codes: Source, count: int) -> None:
        super().__init__(codes)
        self.shape, self.dtype, self.chunk = (count, codes.shape[0]), np.dtype(np.float64), None

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        out[...] = self.base.block(cols)[:, 0] == np.arange(rows.start, rows.stop)[:, None]


class _Scattered(View):
    """Row g is the sum of group g's rows. Every read passes over all rows, so it takes all g."""

    def __init__(self, table: Source, grid: Grid, codes: Source, count: int) -> None:
        super().__init__(table)
        self.codes, self.axis = codes, grid.rows
        self.shape, self.dtype, self.chunk = (count, table.shape[1]), np.dtype(np.float64), None
        self.workspace += 8 * grid.rows.tile * grid.cols.tile

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        out[...] = 0
        memory = np.empty((self.axis.tile, length(cols)))
        for span in self.axis:
            tile = memory[: length(span)]
            self.base.read(span, cols, tile)
            for band in strips(len(tile), max(tile.shape[1], 4)):
                codes = self.codes.block(shift(band, span.start))[:, 0].astype(np.int64)
                kept = np.flatnonzero((codes >= rows.start) & (codes < rows.stop))
                present, places = np.unique(codes[kept], return_inverse=True)
                shape = len(present), len(codes)
                members = sparse.csr_array((np.ones(len(kept)), (places, kept)), shape)
                out[present - rows.start] += members @ tile[band]


class _Complete(RowSums):
    """Each row's group, or −1 if it has a missing value."""

    def __init__(self, table: Source, grid: Grid, codes: Source | None) -> None:
        super().__init__(table, grid, np.isnan)
        self.codes = codes

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        super().read(rows, cols, out)
        out[...] = np.where(out, -1, 0 if self.codes is None else self.codes.block(rows))


@dataclass(frozen=True)
class Groups:
    codes: Source
    """One column: each row's group, counted from 0, or −1 for a row that is left out."""
    count: int

    def admitted(self, run: Runner, grid: Grid) -> "Groups":
        return Groups(run.admit(self.codes, column_of(grid), reread=True), self.count)

    def of(self, rows: slice) -> Array:
        return self.codes.block(rows)[:, 0].astype(np.int64)

    def sums(self, run: Runner, table: Source, grid: Grid) -> Array:
        if self.count <= _FEW:
            return times(run, _Indicators(self.codes, self.count), table, grid)
        sums = _Scattered(table, grid, self.codes, self.count)
        whole = Grid(Axis((0, self.count)), grid.cols)
        return gathered(run, lambda out: copy("sum", sums, out), whole, sums.dtype)


def complete_rows(run: Runner, table: Source, grid: Grid, groups: Groups | None) -> Groups:
    """The groups, or one for all, without the rows that have a missing value."""
    codes = run.scratch("complete", column_of(grid), np.dtype(np.float64))
    run.run(copy("mark", _Complete(table, grid, groups.codes if groups else None), codes))
    return Groups(codes, groups.count if groups else 1)
