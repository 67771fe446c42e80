"""Copies an input to scratch where reading it in place would be slow, or impossible for workers."""

from dataclasses import dataclass

import numpy as np

from blockmvn.tiles.grid import STRIP, Grid
from blockmvn.tiles.source import Source
from blockmvn.tiles.step import Runner, Step
from blockmvn.tiles.views import View


def nested(source: Source, grid: Grid) -> bool:
    """Whether every chunk of `source` lies within one tile."""
    axes = zip((grid.rows, grid.cols), source.chunk or (1, 1), strict=True)
    return all(edge % size == 0 for axis, size in axes for edge in axis.edges[:-1])


@dataclass(frozen=True)
class Staging:
    run: Runner
    name: str
    on_cluster: bool
    most_entries: int
    """That a task may decode at a time."""

    def admit(self, source: Source, grid: Grid, reread: bool) -> Source:
        reachable = source.portable or not self.on_cluster
        if isinstance(source, View) and (source.decodes or not reachable):
            inner = Grid.table(*source.base.shape, self.run.tile)
            return source.on(self.admit(source.base, inner, reread=True))
        aligned = not source.decodes or nested(source, grid)
        if reachable and (not source.decodes or (aligned and not reread)):
            return source
        entries = min(4 * max(grid.rows.tile * grid.cols.tile, STRIP), self.most_entries)
        return self._copy(source, grid if aligned else source.pieces(entries), grid)

    def _copy(self, source: Source, blocks: Grid, grid: Grid) -> Source:
        """Decode each block once, and keep the pieces into which the tiles of `grid` cut it."""
        pieces = Grid(grid.rows.merged(blocks.rows), grid.cols.merged(blocks.cols))
        dtype = np.result_type(source.dtype, np.float32)
        # Other budgets cut other pieces, which a resumed run must not mistake for its own.
        name = f"{self.name}-{blocks.rows.tile}x{blocks.cols.tile}"
        staged = self.run.scratch(name, pieces, dtype)
        staged.symmetric = source.symmetric
        self.run.run(Step("read", blocks, dtype, out=staged, start=source))
        return staged
