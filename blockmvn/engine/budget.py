"""The memory formula, and the largest groups of tiles that it allows."""

from dataclasses import dataclass

from blockmvn.tiles.grid import STRIP
from blockmvn.tiles.step import Step

_STRIP_COPIES = 6
_GROUP_EDGE = 4096
"""Larger groups save little reading, and lose more work in a crash."""
_GROUP_TILES = 32
_BOOKKEEPING = 600
"""Bytes of Python objects for each tile of a group."""


@dataclass(frozen=True)
class Footprint:
    """The sizes, in entries, of what one task holds."""

    out: int
    left: int = 0
    right: int = 0
    spare: int = 0
    itemsize: int = 8
    workspace: int = 0
    """Bytes that reading or writing a tile allocates."""

    @classmethod
    def of(cls, step: Step) -> "Footprint":
        height, width = step.grid.chunk
        inner = step.product.inner.tile if step.product else 0
        return cls(
            height * width,
            height * inner,
            width * inner,
            step.spare * height * width,
            step.dtype.itemsize,
            max((source.workspace for source in step.sources()), default=0),
        )

    def slots(self, height: int, width: int) -> tuple[int, int]:
        """How many left and right tiles are held. The larger side streams through one slot."""
        if height * self.left + self.right < width * self.right + self.left:
            return height, 1
        return 1, width

    def entries(self, height: int, width: int) -> int:
        lefts, rights = self.slots(height, width)
        return height * width * self.out + lefts * self.left + rights * self.right + self.spare

    def task_bytes(self, height: int = 1, width: int = 1) -> int:
        """The memory formula: the most that a task on height × width tiles adds to its process."""
        largest = max(self.out, self.left, self.right)
        strips = _STRIP_COPIES * min(largest, STRIP) * 8
        packed = min(2 * largest, 768 * int(largest**0.5)) * self.itemsize if self.left else 0
        tiles = self.entries(height, width) * self.itemsize + height * width * _BOOKKEEPING
        return tiles + self.workspace + strips + packed


def usable(memory: int) -> int:
    """What is left for tiles after the graph, library code, and the buffers that BLAS keeps."""
    return memory - min(memory // 3, 20 * 2**20)


def memory_for(usable_bytes: int) -> int:
    """The inverse of `usable`."""
    return usable_bytes + min(usable_bytes // 2 + 1, 20 * 2**20)


def largest_group(step: Step, budget: int) -> tuple[int, int]:
    """Grow a group of tiles on whichever side saves more reading, while it fits in `budget`."""
    footprint = Footprint.of(step)
    (tile_height, tile_width), (rows, cols) = step.grid.chunk, step.grid.counts
    # Without a product there is nothing to share, and a group only saves on tasks.
    edge = _GROUP_EDGE if step.product else _GROUP_EDGE // 8
    most_wide = min(cols, _GROUP_TILES, max(1, edge // tile_width))
    tall = max(edge // tile_height, edge * edge // (4 * footprint.out * most_wide), 1)
    most_high = min(rows, _GROUP_TILES, tall)

    def reads(shape: tuple[int, int]) -> float:
        return (footprint.left + 1) / shape[1] + (footprint.right + 1) / shape[0]

    best = (1, 1)
    while options := [
        (height, width)
        for height, width in ((best[0] + 1, best[1]), (best[0], best[1] + 1))
        if height <= most_high
        and width <= most_wide
        and footprint.task_bytes(height, width) <= budget
    ]:
        best = min(options, key=reads)
    return best
