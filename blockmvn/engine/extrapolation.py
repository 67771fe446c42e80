"""What a step would cost that has too many tasks to list, judged by a sample of its tiles."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from blockmvn.engine import machine
from blockmvn.engine.budget import Footprint, largest_group
from blockmvn.engine.forecast import _READ_RATE, forecast
from blockmvn.engine.job import Job
from blockmvn.engine.schedule import work_before
from blockmvn.tiles.step import Step

MOST_LISTED = 25_000
"""Tiles whose tasks are listed and scheduled one by one, which takes about a second."""


def _spread(indices: range, most: int) -> Iterator[tuple[int, float]]:
    """The middles of equal parts, and how many indices each stands for."""
    count = min(most, len(indices))
    for part in range(count):
        yield indices[(2 * part + 1) * len(indices) // (2 * count)], len(indices) / count


def _sample(step: Step) -> Iterator[tuple[int, int, float]]:
    for i, rows in _spread(range(len(step.grid.rows)), 256):
        for j, cols in _spread(step.columns(i), 32):
            yield i, j, rows * cols


def _extrapolated(job: Job, step: Step, tiles: float) -> dict[str, Any]:
    workers, memory = job.layout(step)
    height, width = largest_group(step, memory)
    footprint, (rows, _) = Footprint.of(step), step.grid.counts
    work = terms = 0.0
    for i, j, weight in _sample(step):
        work += weight * work_before(step, i, j)
        terms += weight * len(step.terms(i, j))
    busy = workers
    if step.recurrent:  # a narrow band has smaller groups, and too few of them for every worker
        band = max(1, round(tiles / rows))
        height = height if workers == 1 else min(height, max(1, band // (workers + 1)))
        width = width if workers == 1 else min(width, height)
        busy = min(workers, max(1, band * band // 4))
    entries = 2 * tiles * footprint.out + terms * (
        footprint.left / width + footprint.right / height
    )
    speed = machine.gemm_rate(job.tile) * 8 / step.dtype.itemsize
    return {
        "workers": workers,
        "tasks": int(np.ceil(tiles / (height * width))),
        "peak_memory": job.budget.memory_with(workers * footprint.task_bytes(height, width)),
        "estimated_seconds": (work / speed + entries * step.dtype.itemsize / _READ_RATE) / busy,
    }


def cost(job: Job, steps: list[tuple[Step, float]]) -> dict[str, Any]:
    """As `forecast`, in bounded time and memory, for steps that each run so many times."""
    total: dict[str, Any] = {"workers": 1, "tasks": 0, "peak_memory": job.budget.memory_with(0)}
    seconds = 0.0
    for step, times in steps:
        tiles = sum(weight for _, _, weight in _sample(step))
        # The list of a recurrence keeps tables of its whole grid, however narrow the band.
        listed = tiles <= MOST_LISTED and (not step.recurrent or len(step.grid.rows) <= 1000)
        own = forecast(job, [step]) if listed else _extrapolated(job, step, tiles)
        total["tasks"] += round(times * own["tasks"])
        seconds += times * own["estimated_seconds"]
        for key in ("workers", "peak_memory"):
            total[key] = max(total[key], own[key])
    return {**total, "estimated_seconds": round(seconds, 2)}
