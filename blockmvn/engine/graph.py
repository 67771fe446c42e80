"""A plan as a Dask graph, and what it takes to run one."""

import queue
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dask.task_spec import Task as DaskTask
from dask.task_spec import TaskRef

from blockmvn.engine.loop import Buffers, Outcome
from blockmvn.engine.schedule import Task
from blockmvn.tiles.step import Step

Key = tuple[str, int, int]


class CancelledError(Exception):
    """Raised inside a task whose run has ended."""


class Slots:
    """Lets so many tasks run at once, each with buffers of its own."""

    def __init__(self, count: int) -> None:
        self._free: queue.LifoQueue[Buffers] = queue.LifoQueue()
        for _ in range(count):
            self._free.put(Buffers())

    @contextmanager
    def taken(self) -> Iterator[Buffers]:
        buffers = self._free.get()
        try:
            yield buffers
        finally:
            self._free.put(buffers)


def build(
    step: Step, tasks: list[Task], function: Callable[..., Outcome], *shared: Any
) -> dict[Key, Any]:
    """One node a task, calling function(*shared, group, work, *outcomes of earlier tasks).

    Keys are (step, row, column) of the group's first tile. The token keeps a scheduler from
    answering with the results of an earlier run.
    """
    token = uuid.uuid4().hex
    keys: list[Key] = []
    graph = {}
    for task in tasks:
        group = task.group
        name = f"{step.name}-{token}"
        if group.stop is not None:
            name = f"{step.name}-ahead-{group.cols.start - group.stop}-{token}"
        key = (name, group.rows.start, group.cols.start)
        earlier = [TaskRef(keys[number]) for number in task.after]
        graph[key] = DaskTask(key, function, *shared, group, task.work, *earlier)
        keys.append(key)
    return graph
