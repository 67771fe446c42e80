"""The one loop: what every task does to its group of tiles."""

import time
from collections.abc import Callable, Iterator, Set
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any

import numpy as np

from blockmvn.engine.budget import Footprint
from blockmvn.engine.lanes import Lanes
from blockmvn.engine.operand import Operand, Own, ReadAhead
from blockmvn.engine.schedule import Group
from blockmvn.storage.memory import allocate
from blockmvn.tiles import blas
from blockmvn.tiles.blas import single_thread
from blockmvn.tiles.grid import Array, shaped
from blockmvn.tiles.source import DType, Receipt, Remains, Target
from blockmvn.tiles.step import Place, Product, Step, Terms
from blockmvn.tiles.tile import Tile, add_gram, add_product, is_zero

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
    footprint = Footprint.of(step, group.lanes)
    memory = buffers.get(footprint.entries(len(group.rows), len(group.cols)), step.dtype)
    with single_thread(), Lanes(group.lanes) as lanes:
        if group.lanes and not step.product:
            return _side_by_side(step, group, tick, memory, lanes)
        return _Accumulator(step, group, footprint, memory, lanes).run(tick)


def _side_by_side(step: Step, group: Group, tick: Tick, memory: Array, lanes: Lanes) -> Outcome:
    """Without a product, tiles share nothing and mostly wait. So each is a group, in a lane."""
    footprint, free = Footprint.of(step), SimpleQueue[Array]()
    for part in np.split(memory[: group.lanes * footprint.entries(1, 1)], group.lanes):
        free.put(part)

    def alone(at: tuple[int, int]) -> Outcome:
        i, j = at
        part, one = free.get(), Group(range(i, i + 1), range(j, j + 1))
        try:
            tick(0)
            return _Accumulator(step, one, footprint, part, Lanes(0)).run(lambda _: None)
        finally:
            free.put(part)

    outcomes = lanes.each(alone, group.tiles(step))
    return Outcome(
        [receipt for outcome in outcomes for receipt in outcome.receipts],
        {at: report for outcome in outcomes for at, report in outcome.reports.items()},
        sum(outcome.found for outcome in outcomes),
    )


class _Accumulator:
    """Adds the terms of each tile in the order of k, so that the group does not change a bit."""

    def __init__(
        self, step: Step, group: Group, footprint: Footprint, memory: Array, lanes: Lanes
    ) -> None:
        self.step, self.group, self.lanes, self.outcome = step, group, lanes, Outcome()
        self.footprint, self._free = footprint, memory
        self.spare = self._take(footprint.spare)
        self.sums: dict[tuple[int, int], Array] = {}
        self.terms: dict[tuple[int, int], range] = {}
        self.parked: set[tuple[int, int]] = set()
        self.finished: Own = {}
        tiles = list(group.tiles(step))
        remains = [Remains(False, False)] * len(tiles)
        if step.out and (step.product or not step.reports):
            remains = step.out.remains([self._region(*at) for at in tiles])
        places = zip(tiles, remains, [self._take(footprint.out) for _ in tiles], strict=True)
        computed = step.start is not None and not step.start.remote
        (Lanes(0) if computed else lanes).each(lambda place: self._begin(*place), places)
        lefts, rights = footprint.slots(len(group.rows), len(group.cols))
        self.by_row = lefts == 1
        if product := step.product:
            self.left = self._operand(product, 0, lefts)
            self.right = self._operand(product, 1, rights)

    def _take(self, entries: int) -> Array:
        part, self._free = self._free[:entries], self._free[entries:]
        return part

    def _operand(self, product: Product, side: int, count: int) -> Operand:
        step, footprint = self.step, self.footprint
        source, axis, entries = (
            (product.right, step.grid.cols, footprint.right)
            if side
            else (product.left, step.grid.rows, footprint.left)
        )
        slots = [self._take(entries) for _ in range(count)]
        plain = Operand(source, axis, product.inner, slots, side == 1 and not product.transpose)
        recurs = step.recurrent and (side == 0 or step.lower)
        if not (footprint.ahead and (source.remote or recurs)):
            return plain
        spares = [self._take(entries) for _ in range(footprint.ahead)]
        plan = self._plan(side, frozenset(self.sums if recurs else ())) if source.remote else ()
        return ReadAhead(plain, spares, self.lanes, plan, self.finished if recurs else {})

    def _plan(self, side: int, unborn: Set[tuple[int, int]]) -> Iterator[tuple[int, int]]:
        """The tiles that a side will be asked for, but for those that this task has yet to make."""
        step, terms = self.step, dict(self.terms)
        solves = side == 1 and step.recurrent and self.group.stop is None
        pivots = {j for _, j in terms} if solves else set()
        used = {at: x for at, x in terms.items() if side or not (step.gram and at[0] == at[1])}
        stop = max([*(x.stop for x in used.values()), *(j + 1 for j in pivots)], default=0)
        for k in range(min([*(x.start for x in used.values()), *pivots], default=0), stop):
            indices = {at[side] for at, x in used.items() if k in x} | (pivots & {k})
            yield from ((index, k) for index in sorted(indices) if (index, k) not in unborn)

    def _region(self, i: int, j: int) -> tuple[slice, slice]:
        return self.step.grid.rows[i], self.step.grid.cols[j]

    def _begin(self, at: tuple[int, int], remains: Remains, memory: Array) -> None:
        step, (i, j) = self.step, at
        region = self._region(i, j)
        terms = self.step.terms(i, j)
        skips = remains.written and not step.reports
        if step.out and skips and (receipts := step.out.holds(*region)):
            self.outcome.receipts.extend(receipts)
            self.outcome.found += 1
            return
        copies = step.product is None and step.finish is None
        if copies and step.out and step.start and step.start.known_zero(*region):
            self._write(step.out, at, None)
            return
        home = step.out.home(*region) if step.out and step.out.dtype == step.dtype else None
        total = shaped(memory, *region) if home is None else home
        added = step.out.unpark(*region, total) if step.out and terms and remains.parked else None
        if added is not None:
            self.parked.add(at)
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
        for writing, _ in self.finished.values():
            writing.result()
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
        def park(at: tuple[int, int]) -> None:
            if out := self.step.out:
                out.park(*self._region(*at), self.sums[at], max(terms, self.terms[at].start))

        self.lanes.each(park, self.sums)
        self.parked.update(self.sums)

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
            if step.out and self.group.lanes and tile is total:
                # The sum stays where it is, so it need not be read back either.
                same = step.product is not None and step.product.left is step.out
                kept = same and step.out.dtype == step.dtype and step.dtype.kind == "f"
                writing = self.lanes.later(self._write, step.out, (i, j), tile)
                self.finished[i, j] = writing, total if kept and not is_zero(total) else None
            elif step.out:
                self._write(step.out, (i, j), tile)

    def _write(self, out: Target, at: tuple[int, int], tile: Tile) -> None:
        receipts = out.write(*self._region(*at), tile)
        self.outcome.receipts.extend(receipts)
        if at in self.parked:
            out.forget(*self._region(*at))
