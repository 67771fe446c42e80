"""Runs a graph on local threads."""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from dask.callbacks import Callback
from dask.local import get_async

from blockmvn.engine import graph
from blockmvn.engine.loop import Outcome, accumulate
from blockmvn.engine.progress import Progress
from blockmvn.engine.schedule import Group, Task
from blockmvn.tiles.blas_threads import single_thread
from blockmvn.tiles.step import Step


class Threads:
    def __init__(self, workers: int) -> None:
        self.workers = workers

    def run(self, step: Step, tasks: list[Task], workers: int, progress: Progress) -> list[Outcome]:
        ended, slots = threading.Event(), graph.Slots(workers)

        def compute(group: Group, work: float, *_: Outcome) -> Outcome:
            counted = 0.0

            def tick(share: float) -> None:
                nonlocal counted
                if ended.is_set():
                    raise graph.CancelledError
                progress.advance(work * (share - counted))
                counted = share

            with slots.taken() as buffers:
                outcome = accumulate(step, group, tick, buffers)
            progress.advance(work * (1 - counted), found=outcome.found > 0)
            return outcome

        if len(tasks) == 1:
            return [compute(tasks[0].group, tasks[0].work)]
        nodes = graph.build(step, tasks, compute)
        urgency = {key: task.urgency for key, task in zip(nodes, tasks, strict=True)}

        def prefer_urgent(_: Any, state: dict[str, Any]) -> None:
            state["ready"].sort(key=urgency.__getitem__)  # Dask takes from the end

        def after_task(_key: Any, _result: Any, nodes: Any, state: Any, _worker: Any) -> None:
            if step.recurrent:
                prefer_urgent(nodes, state)

        callbacks = [*Callback.active, (None, prefer_urgent, None, after_task, None)]
        # Dask raises while sibling tasks still run, so the pool is ours to drain.
        with single_thread(), ThreadPoolExecutor(workers, "blockmvn") as pool:
            try:
                keys = list(nodes)
                return list(
                    get_async(pool.submit, workers, nodes, keys, callbacks=callbacks, chunksize=1)
                )
            finally:
                ended.set()
