"""Blocks along the diagonal, with zeros between them."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from blockmvn.matrices.principal import principal
from blockmvn.tiles.composed import Composed, product
from blockmvn.tiles.grid import Array, Axis
from blockmvn.tiles.source import Points, Source


def _points(blocks: Sequence[Source]) -> Points | None:
    """Each block's are moved far from the others', so that no order by locality mixes blocks."""
    own = [block.points.coordinates[block.points.rows] for block in blocks if block.points]
    if len(own) < len(blocks) or len({each.shape[1] for each in own}) > 1:
        return None
    moved = np.vstack([each - each.min(axis=0) for each in own])
    moved[:, 0] += 4 * (moved.max() or 1) * np.repeat(np.arange(len(own)), list(map(len, own)))
    return Points(moved, everyone := np.arange(len(moved)), everyone)


class BlockDiagonal(Composed):
    tag = "block diagonal"
    structure = "block diagonal"

    def __init__(self, blocks: Sequence[Source]) -> None:
        super().__init__(blocks)
        self.axis = Axis(tuple(accumulate((block.shape[0] for block in blocks), initial=0)))
        self.shape, self.points = (self.axis.size, self.axis.size), _points(blocks)

    def _crossed(self, rows: slice, cols: slice) -> list[tuple[Source, slice, slice, slice, slice]]:
        """The blocks in a rectangle, each with its rows and columns there and in the rectangle."""
        across = {at: spans for at, *spans in self.axis.cover(cols)}
        return [
            (self.parts[at], own, across[at][0], place, across[at][1])
            for at, own, place in self.axis.cover(rows)
            if at in across
        ]

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        out[...] = 0
        for block, own_rows, own_cols, down, across in self._crossed(rows, cols):
            block.read(own_rows, own_cols, out[down, across])

    def known_zero(self, rows: slice, cols: slice) -> bool:
        if cols.stop <= rows.start or rows.stop <= cols.start:  # one block at most is in both
            edge = max(rows.start, cols.start)
            at, _, _ = next(self.axis.cover(slice(edge, edge + 1)))
            span = self.axis[at]
            rows, cols = (
                slice(max(x.start, span.start), min(x.stop, span.stop)) for x in (rows, cols)
            )
            if rows.start >= rows.stop or cols.start >= cols.stop:
                return True
        return all(block.known_zero(r, c) for block, r, c, _, _ in self._crossed(rows, cols))

    def known_diagonal(self) -> Array | None:
        own = [each for block in self.parts if (each := block.known_diagonal()) is not None]
        return np.concatenate(own, dtype=self.dtype) if len(own) == len(self.parts) else None

    def subset(self, variables: Array) -> Source | None:
        """Where the variables of each block stay together."""
        blocks = np.searchsorted(self.axis.edges, variables, "right") - 1
        starts = np.flatnonzero(np.diff(blocks, prepend=-1))
        if len(starts) > len(np.unique(blocks)):
            return None
        runs = zip(blocks[starts].tolist(), np.split(variables, starts[1:]), strict=True)
        return BlockDiagonal([principal(self.parts[at], x - self.axis.edges[at]) for at, x in runs])

    def times(self, x: Array) -> Array:
        out = np.empty(x.shape, np.result_type(x.dtype, self.dtype))
        for block, span in zip(self.parts, self.axis, strict=True):
            out[:, span] = product(block, x[:, span])
        return out
