"""A small picture of a large matrix: the means of blocks of entries."""

from functools import partial

import numpy as np

from blockmvn.tiles.arithmetic import double
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.source import Source
from blockmvn.tiles.step import Place, Runner, Step


def _pool(tile: Array, place: Place, *, cell: tuple[int, int]) -> None:
    sums = np.abs(tile) if tile.dtype.kind == "c" else tile
    for axis, (span, edge) in enumerate(zip((place.rows, place.cols), cell, strict=True)):
        starts = np.arange(-(span.start % edge), span.stop - span.start, edge)
        sums = np.add.reduceat(sums, np.maximum(starts, 0), axis=axis)
    place.report = sums


def pooled(run: Runner, source: Source, pixels: int) -> Array:
    height, width = source.shape
    grid = Grid.table(*source.shape, run.tile)
    cell = -(-height // pixels), -(-width // pixels)
    cells = Grid.regular(source.shape, cell)
    source = run.admit(source, grid)
    finish = partial(_pool, cell=cell)
    step = Step("pool", grid, double(source), start=source, finish=finish, spare=1, reports=True)
    image = np.zeros(cells.counts)
    for (i, j), sums in sorted(run.run(step).items()):
        top, left = grid.rows[i].start // cell[0], grid.cols[j].start // cell[1]
        image[top : top + len(sums), left : left + sums.shape[1]] += sums
    return np.asarray(image / np.outer(np.diff(cells.rows.edges), np.diff(cells.cols.edges)))
