"""The one loop: what every task does to its group of tiles."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from blockmvn.engine.budget import Footprint
from blockmvn.engine.schedule import Group
from blockmvn.storage.memory import allocate
from blockmvn.tiles import blas
from blockmvn.tiles.blas import single_thread
from blockmvn.tiles.grid import Array, Axis, length
from blockmvn.tiles.source import DType, Receipt, Source
from blockmvn.tiles.step import Place, Step, Terms
from blockmvn.tiles.tile import Tile, add_gram, add_product

CHECKPOINT_SECONDS = 120.0
"""A task parks its sums this often, which bounds what a crash can cost it."""

Tick = Callable[[float], None]
"""Called between products with the share of the task that is done. It raises to cancel."""


@dataclass
class Outcome:
    """All that travels through Dask."""

    receipts: list[Receipt] = field(default_factory=list)
    reports: dict[tuple[int, int], Any] = field(default_factory=dict)
    found: int = 0
    """Tiles that an earlier attempt had finished."""


class Buffers:
    """Memory for tiles, passed from task to task because fresh pages are slow to touch."""

    _memory: Array | None = None

    def get(self, entries: int, dtype: DType) -> Array:
        if self._memory is None or len(self._memory) < entries or self._memory.dtype != dtype:
            self._memory = None
            self._memory = allocate(entries, dtype)
        return self._memory


def accumulate(step: Step, group: Group, tick: Tick, buffers: Buffers) -> Outcome:
    with single_thread():
        return _Accumulator(step, group, buffers).run(tick)


def _shaped(flat: Array, rows: slice, cols: slice) -> Array:
    return flat[: length(rows) * length(cols)].reshape(length(rows), length(cols))


class _Operand:
    """One side of the product, read through a few slots."""

    def __init__(self, source: Source, axis: Axis, inner: Axis, slots: list[Array], flip: bool):
        self.source, self.axis, self.inner, self.slots, self.flip = source, axis, inner, slots, flip
        self.held: dict[int, tuple[int, int, Tile]] = {}

    def __call__(self, index: int, k: int) -> Tile:
        slot = index % len(self.slots)
        if self.held.get(slot, ())[:2] != (index, k):
            region = (self.axis[index], self.inner[k])[:: -1 if self.flip else 1]
            tile = self.source.tile(region[0], region[1], _shaped(self.slots[slot], *region))
            self.held[slot] = index, k, tile.T if self.flip and tile is not None else tile
        return self.held[slot][2]


class _Accumulator:
    """Adds the terms of each tile in the order of k, so that the group does not change a bit."""

    def __init__(self, step: Step, group: Group, buffers: Buffers) -> None:
        self.step, self.group, self.outcome = step, group, Outcome()
        footprint = Footprint.of(step)
        shape = len(group.rows), len(group.cols)
        memory = buffers.get(footprint.entries(*shape), step.dtype)

        def take(entries: int) -> Array:
            nonlocal memory
            part, memory = memory[:entries], memory[entries:]
            return part

        self.spare = take(footprint.spare)
        lefts, rights = footprint.slots(*shape)
        self.by_row = lefts == 1
        if product := step.product:
            rows, cols, inner = step.grid.rows, step.grid.cols, product.inner
            slots = [take(footprint.left) for _ in range(lefts)]
            self.left = _Operand(product.left, rows, inner, slots, False)
            slots = [take(footprint.right) for _ in range(rights)]
            self.right = _Operand(product.right, cols, inner, slots, not product.transpose)
        self.sums: dict[tuple[int, int], Array] = {}
        self.terms: dict[tuple[int, int], range] = {}
        for i, j in group.tiles(step):
            self._begin(i, j, take(footprint.out))

    def _region(self, i: int, j: int) -> tuple[slice, slice]:
        return self.step.grid.rows[i], self.step.grid.cols[j]

    def _begin(self, i: int, j: int, memory: Array) -> None:
        step = self.step
        region = self._region(i, j)
        terms = self.step.terms(i, j)
        if step.out and not step.reports and (receipts := step.out.holds(*region)):
            self.outcome.receipts += receipts
            self.outcome.found += 1
            return
        copies = step.product is None and step.finish is None
        if copies and step.out and step.start and step.start.known_zero(*region):
            self.outcome.receipts += step.out.write(*region, None)
            return
        home = step.out.home(*region) if step.out and step.out.dtype == step.dtype else None
        total = _shaped(memory, *region) if home is None else home
        added = step.out.unpark(*region, total) if step.out and terms else None
        if added is None and step.start:
            step.start.read(*region, total)
        elif added is None:
            total[...] = 0
        stop = terms.stop if self.group.stop is None else min(terms.stop, self.group.stop)
        self.sums[i, j] = total
        self.terms[i, j] = range(max(added or 0, terms.start), stop)

    def run(self, tick: Tick) -> Outcome:
        first = min((terms.start for terms in self.terms.values()), default=0)
        last = max((terms.stop for terms in self.terms.values()), default=0)
        order = sorted(self.sums, key=None if self.by_row else lambda at: at[::-1])
        parked = time.monotonic()
        for k in range(first, last):
            if self.step.recurrent and self.group.stop is None:
                self._finish(through=k)
            for i, j in order:
                if k in self.terms.get((i, j), ()):
                    tick((k - first) / (last - first))
                    self._add(i, j, k)
            if time.monotonic() - parked > CHECKPOINT_SECONDS:
                self._park(k + 1)
                parked = time.monotonic()
        tick(float(last > first))
        if self.group.stop is None:
            self._finish(through=self.group.cols.stop)
        else:
            self._park(self.group.stop)
        return self.outcome

    def _add(self, i: int, j: int, k: int) -> None:
        product, total = self.step.product, self.sums[i, j]
        right = self.right(j, k)
        if product is None or right is None:
            return
        gram = self.step.gram and i == j
        left = right if gram else self.left(i, k)
        if left is None:
            return
        lead = blas.leading(total) if k == 0 and self.step.recurrent else 0
        for inner in (slice(0, lead), slice(lead, None)) if lead else (slice(None),):
            if gram:
                add_gram(total, right[:, inner], product.sign)
            else:
                upper = product.terms is Terms.THROUGH_J and k == j
                add_product(total, left[:, inner], right[:, inner].T, product.sign, upper=upper)

    def _park(self, terms: int) -> None:
        for at, total in self.sums.items():
            if self.step.out:
                self.step.out.park(*self._region(*at), total, max(terms, self.terms[at].start))

    def _finish(self, through: int) -> None:
        """Finish and write the open tiles up to a column, each diagonal before those below it."""
        step = self.step
        for j, i in sorted((j, i) for i, j in self.sums if j <= through):
            total = self.sums.pop((i, j))
            del self.terms[i, j]
            solves = step.recurrent and not (step.lower and i == j)
            pivot = self.right(j, j) if solves else None
            place = Place(*self._region(i, j), None if pivot is None else pivot.T, self.spare)
            tile = step.finish(total, place) if step.finish else total
            if place.report is not None:
                self.outcome.reports[i, j] = place.report
            if step.out:
                self.outcome.receipts += step.out.write(place.rows, place.cols, tile)
