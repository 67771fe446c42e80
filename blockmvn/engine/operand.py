"""One side of a task's product: which of its tiles are held, and which are on their way."""

from collections.abc import Iterable
from concurrent.futures import Future, wait

from blockmvn.engine.lanes import Lanes
from blockmvn.tiles.grid import Array, Axis, shaped
from blockmvn.tiles.source import Source
from blockmvn.tiles.tile import Tile


class Operand:
    """Reads each tile when it is asked for, into one of a few slots."""

    def __init__(self, source: Source, axis: Axis, inner: Axis, slots: list[Array], flip: bool):
        self.source, self.axis, self.inner, self.slots, self.flip = source, axis, inner, slots, flip
        self.held: dict[int, tuple[int, int, Tile]] = {}

    def __call__(self, index: int, k: int) -> Tile:
        slot = index % len(self.slots)
        if self.held.get(slot, ())[:2] != (index, k):
            tile = self._fetch(index, k, slot)
            self.held[slot] = index, k, tile.T if self.flip and tile is not None else tile
        return self.held[slot][2]

    def _fetch(self, index: int, k: int, slot: int) -> Tile:
        return self._read(index, k, self.slots[slot])

    def _read(self, index: int, k: int, memory: Array) -> Tile:
        rows, cols = (self.axis[index], self.inner[k])[:: -1 if self.flip else 1]
        return self.source.tile(rows, cols, shaped(memory, rows, cols))


Own = dict[tuple[int, int], tuple[Future[None], Array | None]]
"""Tiles that a task has finished: their writing, and their entries if they are still in memory."""


class ReadAhead(Operand):
    """Has the next tiles of a `plan` read by lanes, into `spares` that it swaps for its slots.

    The plan lists (index, k) with k rising. It is a hint: what it lacks is read when asked for.
    """

    def __init__(
        self,
        plain: Operand,
        spares: list[Array],
        lanes: Lanes,
        plan: Iterable[tuple[int, int]],
        own: Own,
    ) -> None:
        super().__init__(plain.source, plain.axis, plain.inner, plain.slots, plain.flip)
        self._spares, self._lanes, self._plan, self._own = spares, lanes, iter(plan), own
        self._coming: dict[tuple[int, int], tuple[Future[Tile], Array]] = {}
        self._order(0)

    def _order(self, k: int) -> None:
        for at in [at for at in self._coming if at[1] < k]:  # a zero tile made these needless
            future, memory = self._coming.pop(at)
            wait([future])
            self._spares.append(memory)
        while self._spares and (at := next(self._plan, (0, -1)))[1] >= 0:
            if at[1] >= k:
                memory = self._spares.pop()
                self._coming[at] = self._lanes.later(self._read, *at, memory), memory

    def _fetch(self, index: int, k: int, slot: int) -> Tile:
        if (index, k) in self._own:
            writing, entries = self._own[index, k]
            if entries is not None:
                return entries
            writing.result()
        self._order(k)
        if (index, k) not in self._coming:
            return super()._fetch(index, k, slot)
        future, memory = self._coming.pop((index, k))
        self._spares.append(self.slots[slot])
        self.slots[slot] = memory
        self._order(k)
        return future.result()
