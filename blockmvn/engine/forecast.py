"""What steps would cost, found without computing them."""

import heapq
from collections.abc import Sequence
from typing import Any

from blockmvn.engine import machine, schedule
from blockmvn.engine.budget import Footprint
from blockmvn.engine.job import Job
from blockmvn.engine.schedule import Task
from blockmvn.tiles.grid import length
from blockmvn.tiles.step import Step

_READ_RATE = 2.5e9
"""Bytes a second that one core is assumed to read or write, checksum included."""


def _traffic(step: Step, task: Task, first: int | None = None) -> int:
    """Bytes that a task reads and writes, if its sums begin at term `first`."""
    group, grid = task.group, step.grid
    tiles = list(group.tiles(step))
    entries = 2 * sum(length(grid.rows[i]) * length(grid.cols[j]) for i, j in tiles)
    if step.product:
        terms = [step.terms(*at) for at in tiles]
        stop = max(t.stop for t in terms) if group.stop is None else group.stop
        count = stop - (min(t.start for t in terms) if first is None else first)
        lefts = 0 if step.gram and len(tiles) == 1 and group.rows == group.cols else len(group.rows)
        edges = lefts * grid.rows.tile + len(group.cols) * grid.cols.tile
        entries += edges * step.product.inner.tile * max(count, 0)
    return entries * step.dtype.itemsize


def traffics(step: Step, tasks: list[Task]) -> list[int]:
    parked: dict[tuple[int, int], int | None] = {}
    amounts = []
    for task in tasks:
        tiles = list(task.group.tiles(step))
        amounts.append(_traffic(step, task, parked.get(tiles[0])))
        parked.update(dict.fromkeys(tiles, task.group.stop))
    return amounts


def makespan(
    tasks: list[Task], seconds: Sequence[float], workers: int, dispatch: float = 0.0
) -> float:
    """Schedule a graph by urgency, through a scheduler that needs `dispatch` seconds a task."""
    waiting = [len(task.after) for task in tasks]
    followers: list[list[int]] = [[] for _ in tasks]
    for number, task in enumerate(tasks):
        for earlier in task.after:
            followers[earlier].append(number)
    ready = [(-task.urgency, n) for n, task in enumerate(tasks) if not task.after]
    heapq.heapify(ready)
    running: list[tuple[float, int]] = []
    now = scheduler_free = 0.0
    while ready or running:
        while ready and len(running) < workers:
            number = heapq.heappop(ready)[1]
            scheduler_free = max(scheduler_free, now) + dispatch
            heapq.heappush(running, (scheduler_free + seconds[number], number))
        now, ended = heapq.heappop(running)
        for number in followers[ended]:
            waiting[number] -= 1
            if not waiting[number]:
                heapq.heappush(ready, (-tasks[number].urgency, number))
    return now


def forecast(job: Job, steps: Sequence[Step]) -> dict[str, Any]:
    """Tasks, peak memory and seconds of running `steps` one after the other."""
    flops_per_second = machine.gemm_rate(job.tile)
    count, peak, seconds, most_workers = 0, 0, 0.0, 1
    for step in steps:
        workers, memory = job.layout(step)
        footprint, most_workers = Footprint.of(step), max(most_workers, workers)
        speed = flops_per_second * 8 / step.dtype.itemsize
        for tasks in schedule.tasks(step, memory, workers):
            count += len(tasks)
            shapes = {(len(task.group.rows), len(task.group.cols)) for task in tasks}
            largest = max(footprint.task_bytes(*shape) for shape in shapes)
            peak = max(peak, min(workers, len(tasks)) * largest)
            times = [
                task.work / speed + nbytes / _READ_RATE
                for task, nbytes in zip(tasks, traffics(step, tasks), strict=True)
            ]
            seconds += makespan(tasks, times, workers)
    return {
        "workers": most_workers,
        "tasks": count,
        "peak_memory": job.budget.memory_with(peak),
        "estimated_seconds": round(seconds, 2),
    }
