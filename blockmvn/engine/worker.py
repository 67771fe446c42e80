"""What runs on a cluster's workers."""

import hashlib
import os
import pickle
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from blockmvn.engine import budget, machine
from blockmvn.engine.build import build
from blockmvn.engine.graph import CancelledError, Slots
from blockmvn.engine.loop import Outcome, accumulate
from blockmvn.engine.options import ProcessMemory
from blockmvn.engine.schedule import Group
from blockmvn.engine.workspace import place_of
from blockmvn.errors import ClusterError
from blockmvn.storage.locations import folder_at
from blockmvn.tiles.source import digest
from blockmvn.tiles.step import Step


def stamp(path: str) -> str | None:
    """Something about a file that a different file at the same path would not share."""
    parent, _, key = path.rpartition("/")
    try:
        folder = folder_at(parent or "/")
        changed = None if folder.remote else int(os.stat(path).st_mtime)
        return digest(folder.tail(key, 4096).hex(), changed)
    except OSError:
        return None


def room(worker: Any, memory: int | None) -> int:
    """The bytes that this worker's tasks may use together."""
    limit, used = worker.memory_manager.memory_limit, machine.resident()
    allowed = [int(machine.SHARE_OF_LIMIT * limit) - used] if limit else []
    if memory:
        allowed.append(memory - used if isinstance(memory, ProcessMemory) else memory)
    return budget.usable(min(allowed, default=machine.available_memory() // 4))


def survey(memory: int | None, dask_worker: Any) -> tuple[int, int]:
    _forget_idle()
    machine.trim()
    return int(dask_worker.state.nthreads), room(dask_worker, memory)


def unseen(stamps: Mapping[str, str | None]) -> str | None:
    return next((path for path, expected in stamps.items() if stamp(path) != expected), None)


def blind(address: str, path: str) -> ClusterError:
    return ClusterError(
        f"worker {address} does not see the same {place_of(path)} as this process. Put the inputs, "
        "`out` and `scratch` on a file system that all share, under one path, or in an object "
        "store."
    )


@dataclass(frozen=True)
class Ticket:
    """What a task carries in place of its step, which waits in scratch."""

    path: str
    sha256: str
    build: str
    memory: int | None


class _Run:
    """A worker's state for one graph."""

    def __init__(self, ticket: Ticket, worker: Any) -> None:
        if build() != ticket.build:
            raise ClusterError(
                f"worker {worker.address} has another build of blockmvn. Install the same one."
            )
        parent, _, key = ticket.path.rpartition("/")
        try:
            data = folder_at(parent).read(key)
        except FileNotFoundError:
            raise blind(worker.address, ticket.path) from None
        if hashlib.sha256(data).hexdigest() != ticket.sha256:  # only our own pickle is loaded
            raise blind(worker.address, ticket.path)
        self.step: Step
        self.step, stamps, task_bytes = pickle.loads(data)
        if path := unseen(stamps):  # this worker may have joined after the others were checked
            raise blind(worker.address, path)
        self.slots = Slots(
            min(max(1, room(worker, ticket.memory) // task_bytes), worker.state.nthreads)
        )
        self.ended, self.running = False, 0


_runs: dict[tuple[str, Ticket], _Run] = {}
_changed = threading.Condition()


def _forget_idle() -> None:
    """Free the buffers that a killed client left. A live one's next task makes its state anew."""
    with _changed:
        for key in [key for key, run in _runs.items() if not run.running]:
            del _runs[key]


def compute(ticket: Ticket, group: Group, _work: float, *_earlier: Outcome) -> Outcome:
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    key = (worker.address, ticket)
    with _changed:
        if key not in _runs:
            _forget_idle()
            _runs[key] = _Run(ticket, worker)
        run = _runs[key]
        run.running += 1

    def tick(_: float) -> None:
        if run.ended or getattr(task, "state", None) == "cancelled":
            raise CancelledError

    try:
        with run.slots.taken() as buffers:
            tick(0)
            return accumulate(run.step, group, tick, buffers)
    finally:
        with _changed:
            run.running -= 1
            _changed.notify_all()


async def end(ticket: Ticket, dask_worker: Any) -> None:
    """Stop this worker's tasks of a graph, and return when they have."""
    import asyncio

    def drain() -> None:
        with _changed:
            if run := _runs.pop((dask_worker.address, ticket), None):
                run.ended = True
                _changed.wait_for(lambda: not run.running, timeout=20)
        machine.trim()

    await asyncio.to_thread(drain)
