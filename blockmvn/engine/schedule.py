"""Cuts a step into tasks, and finds what each must wait for."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from blockmvn.engine.budget import Footprint, lanes_for, largest_group
from blockmvn.tiles.grid import length
from blockmvn.tiles.step import Step, Terms

MOST_TASKS = 100_000
"""A longer schedule runs as several graphs, one after the other."""
_STAGES = ((256, 2), (64, 2), (32, 2), (16, 2), (4, 1), (1, 1))
"""How many terms before its end a sum is cut, and the edge of that stage's groups. Early stages
have time to spare, and spend it on larger groups, which read less."""
_MANY_WORKERS = 8
"""More than these look further ahead. That fills more gaps, but parks each sum more often."""
_ENTRY_COST = 40
"""Operations that BLAS does in the time it takes to read, check and write an entry."""


@dataclass(frozen=True)
class Group:
    """The tiles of one task. With `stop`, their sums are parked before that term."""

    rows: range
    cols: range
    stop: int | None = None
    lanes: int = 0

    def tiles(self, step: Step) -> Iterator[tuple[int, int]]:
        for i in self.rows:
            columns = step.columns(i)
            for j in range(max(columns.start, self.cols.start), min(columns.stop, self.cols.stop)):
                yield i, j


@dataclass
class Task:
    group: Group
    work: float
    after: list[int]
    """The tasks of the same graph that must end first."""
    urgency: float = 0.0
    """The work on the longest chain of tasks that begins with this one."""


def work_before(step: Step, i: int, j: int, stop: int | None = None) -> float:
    """The operations on tile (i, j) before term `stop`, or all of them with its finish."""
    height, width = length(step.grid.rows[i]), length(step.grid.cols[j])
    product, terms = step.product, step.terms(i, j)
    depth, last = 0.0, terms.stop if stop is None else min(stop, terms.stop)
    if product and last > terms.start:
        a, b = product.inner[terms.start], product.inner[last - 1]
        depth = max(a.stop, b.stop) - min(a.start, b.start)
    if step.gram and i == j:
        depth /= 2
    if stop is None and product and product.terms is not Terms.ALL:
        share = -1 / 2 if not step.recurrent else 1 / 6 if step.lower and i == j else 1 / 2
        depth += share * width
    return (
        height * width * (2 * max(depth, 0) + step.cost + (0 if product or stop else _ENTRY_COST))
    )


def total_work(step: Step) -> float:
    return sum(work_before(step, i, j) for i in range(len(step.grid.rows)) for j in step.columns(i))


def _runs(start: int, stop: int, size: int) -> list[range]:
    """Cut a range into runs of at most `size`, as even as can be."""
    count = -(-(stop - start) // size)
    return [
        range(start + (stop - start) * n // count, start + (stop - start) * (n + 1) // count)
        for n in range(count)
    ]


def _independent(step: Step, height: int, width: int, workers: int) -> Iterator[Group]:
    rows, cols = step.grid.counts
    wanted = 1 if workers == 1 else (8 if step.lower else 4) * workers
    while height * width > 1 and -(-rows // height) * -(-cols // width) < wanted:
        height, width = (height - 1, width) if height > width else (height, width - 1)
    for some_rows in _runs(0, rows, height):
        for some_cols in _runs(0, cols, width):
            yield Group(some_rows, some_cols)


def _recurrent(step: Step, height: int, width: int, workers: int) -> Iterator[Group]:
    """Panels of columns from left to right, in groups small enough to occupy every worker."""
    rows, cols = step.grid.counts
    begins = np.array([step.starts[i] if step.columns(i) else cols for i in range(rows)])
    wanted = workers + step.lower  # a factor's diagonal group runs before the others
    j = 0
    while j < cols:
        active = max(1, int((begins[j if step.lower else 0 :] <= j).sum()))
        high, wide = height, min(width, cols - j)
        if workers > 1:
            high = min(height, max(1, active // wanted))
            if step.lower:
                # Nothing runs beside the first diagonal group, so panels start narrow.
                wide = min(wide, high, max(1, j))
            elif active < workers:
                wide = 1
            if active < wanted:
                yield from _ahead(step, j, min(height, width), workers, active)
        yield from _panel(step, range(j, j + wide), height, high, None)
        j += wide


def _ahead(step: Step, j: int, most: int, workers: int, active: int) -> Iterator[Group]:
    """The early terms of column j, for the workers that `active` rows of tiles leave idle."""
    many = workers > _MANY_WORKERS
    reach = (32 if many else 8) * workers / active
    for back, edge in _STAGES:
        edge = edge if step.lower and many and edge <= most else 1
        if back < reach and j - back >= 2 and j % edge == 0:
            cols = range(j, min(j + edge, len(step.grid.cols)))
            yield from _panel(step, cols, edge, edge, j - back)


def _panel(step: Step, cols: range, height: int, high: int, stop: int | None) -> Iterator[Group]:
    """The diagonal block in groups of `height` rows, and the rest in groups of `high`."""
    diagonal = _runs(cols.start, cols.stop, height) if step.lower else []
    below = _runs(cols.stop if step.lower else 0, len(step.grid.rows), high)
    return (Group(rows, cols, stop) for rows in (*diagonal, *below))


def tasks(step: Step, budget: int, workers: int) -> Iterator[list[Task]]:
    """The step's graphs in order, for tasks of `budget` bytes. Nearly always there is one."""
    lanes = lanes_for(step, budget)
    height, width = largest_group(step, budget, lanes)
    groups = (_recurrent if step.recurrent else _independent)(step, height, width, workers)
    needed = (
        replace(group, lanes=lanes) if lanes else group
        for group in groups
        if any(group.stop is None or step.terms(*at).start < group.stop for at in group.tiles(step))
    )
    done = np.zeros(step.grid.counts if step.recurrent else (0, 0))
    while window := list(islice(needed, MOST_TASKS)):
        if step.recurrent:
            yield _linked(step, window, done)
        else:
            works = (sum(work_before(step, *at) for at in group.tiles(step)) for group in window)
            yield [Task(group, work, [], work) for group, work in zip(window, works, strict=True)]


def task_bytes(step: Step, tasks: list[Task]) -> int:
    """The memory of the largest."""
    shapes = {(len(task.group.rows), len(task.group.cols)) for task in tasks}
    return max(Footprint.of(step, tasks[0].group.lanes).task_bytes(*shape) for shape in shapes)


def _linked(step: Step, groups: list[Group], done: np.ndarray) -> list[Task]:
    """A tile's last term needs every earlier tile of its row, so only the last are waited for."""
    latest = np.full(step.grid.counts, -1)
    linked: list[Task] = []
    for number, group in enumerate(groups):
        tiles = list(group.tiles(step))
        last = (group.cols.start if group.stop is None else group.stop) - 1
        after = {latest[at] for at in tiles}
        if last >= 0:
            after.update(latest[group.rows, last])
            if step.lower:
                after.update(latest[group.cols, last])
        if step.lower and group.stop is None:
            after.update(latest[j, j] for j in group.cols)
        work = 0.0
        for at in tiles:
            reached = work_before(step, *at, group.stop)
            work, done[at], latest[at] = work + reached - done[at], reached, number
        linked.append(Task(group, float(work), sorted(int(n) for n in after if n >= 0)))
    for task in reversed(linked):
        task.urgency += task.work
        for earlier in task.after:
            linked[earlier].urgency = max(linked[earlier].urgency, task.urgency)
    return linked
