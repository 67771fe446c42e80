"""The choice of a tile size."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from blockmvn.engine.budget import Footprint
from blockmvn.tiles.grid import STRIP, table_height
from blockmvn.tiles.source import Source

_SMALLEST_TILE = 64


@dataclass(frozen=True)
class Sizing:
    """What the choice of a tile size needs to know about a job."""

    d: int
    inputs: Sequence[Source] = ()
    """The first suggests the tile size, if it is stored in square chunks."""
    _: KW_ONLY
    returns: int = 0
    """Bytes of the result, should it be returned in memory."""
    itemsize: int = 8
    tile: int | None = None
    """The tile size of a factor that the job uses."""
    rows: int = STRIP
    """The most observations in any table of the job."""
    compressed: bool = False

    def choose(self, given: int | None, room: int) -> int:
        """Keep a given tile size. Otherwise halve the usual one until a task fits in `room`."""
        tile = min(given or self._preferred(), max(self.d, 1))
        while not given and tile > _SMALLEST_TILE and self.task_bytes(tile) > room:
            tile = -(-tile // 2)
        return tile

    def _preferred(self) -> int:
        if self.tile:
            return self.tile
        if self.compressed:  # larger tiles mean fewer products, but a larger dense diagonal
            return _even_tile(self.d, min(max(int(6 * self.d**0.5), 128), 2000))
        chunk = self.inputs[0].chunk if self.inputs else None
        if chunk and chunk[0] == chunk[1] and 400 <= chunk[0] <= min(2048, self.d // 4):
            return chunk[0]
        return _even_tile(self.d, min(max(self.d // 8, 512), 1000 if self.d < 50_000 else 2000))

    def task_bytes(self, tile: int) -> int:
        """Enough for the hungriest step of any algorithm, one tile at a time."""
        tile = max(1, min(tile, self.d))
        table = max(tile * tile, min(self.rows, table_height(self.d, tile)) * tile)
        workspace = max((source.workspace for source in self.inputs), default=0)
        product = Footprint(
            table,
            left=table,
            right=tile * tile,
            spare=(2 + 2 * self.compressed) * tile * tile,
            itemsize=self.itemsize,
            workspace=workspace,
        )
        return max(product.task_bytes(), self.decoding_bytes())

    def decoding_bytes(self) -> int:
        """Enough to pass one chunk of any input on to scratch."""
        footprints = [
            Footprint(math.prod(source.chunk), itemsize=self.itemsize, workspace=source.workspace)
            for source in self.inputs
            if source.decodes and source.chunk
        ]
        return max((footprint.task_bytes() for footprint in footprints), default=0)


def _even_tile(d: int, most: int) -> int:
    """A tile size near `most` that leaves the last tile nearly full."""
    count = max(1, round(d / most))
    return max(1, d) if count == 1 else 4 * math.ceil(d / count / 4)
