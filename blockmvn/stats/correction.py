"""Conditional samples as corrected free ones: x[places] − B x[sites], with kriging weights B."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from blockmvn.stats.fields import CELL_COST
from blockmvn.stats.sampling import Sampler
from blockmvn.tiles.arithmetic import double
from blockmvn.tiles.bands import fixed_table, write_rows
from blockmvn.tiles.grid import Array, Axis, Grid
from blockmvn.tiles.source import Source, Target, View
from blockmvn.tiles.step import Finish, Runner

Predict = Callable[[Runner, Source, Axis], Source]
"""B times each row of values at the sites. The result is read in the given bands of whole rows."""


class Picked(View):
    """Columns of `base` in any order, for a reader of whole rows."""

    def __init__(self, base: Source, columns: Array, height: int) -> None:
        super().__init__(base)
        self.columns, self.shape = columns, (base.shape[0], len(columns))
        self.workspace += 8 * height * (base.shape[1] + len(columns))

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        out[...] = self.base.block(rows).take(self.columns[cols], axis=1)


class _Less(View):
    def __init__(self, base: Source, other: Source, height: int) -> None:
        super().__init__(base)
        self.other, self.portable = other, base.portable and other.portable
        self.workspace = max(base.workspace, other.workspace + 8 * height * base.shape[1])

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        self.base.read(rows, cols, out)
        out -= self.other.block(rows, cols)


@dataclass(frozen=True)
class Corrected:
    """Implements `Sampler`, with a mean of 0."""

    free: Sampler
    sites: Array
    places: Array
    predict: Predict
    workspace: int
    """Bytes that reading a band of predictions takes, which scratch in memory must leave."""
    facts: Mapping[str, Any]
    any_chunks = True

    @property
    def variances(self) -> Array:
        """Only margins would use them."""
        return np.broadcast_to(np.nan, len(self.places))

    def table(self, n: int, tile: int) -> Grid:
        rows = fixed_table(n, len(self.free.variances)).rows
        return Grid(rows, fixed_table(n, len(self.places)).cols)

    def draw(self, run: Runner, out: Target, finish: Finish | None, seed: int, start: int) -> None:
        n, d = out.shape[0], len(self.free.variances)
        grid = fixed_table(n, d) if self.free.any_chunks else self.free.table(n, run.tile)
        bands = out.grid.rows
        with run.holding(self.workspace + 32 * bands.tile * d, "the correction of samples"):
            free = run.scratch("free", grid, double())
            seen = run.scratch("seen", Grid(bands, fixed_table(n, len(self.sites)).cols), double())
        self.free.draw(run, free, None, seed, start)
        write_rows(run, "observe", Picked(free, self.sites, bands.tile), seen, None, 40.0)
        shifts = self.predict(run, seen, bands)
        errors = _Less(Picked(free, self.places, bands.tile), shifts, bands.tile)
        write_rows(run, "correct", errors, out, finish, CELL_COST)
        for target in (free, seen):
            run.release(target)
