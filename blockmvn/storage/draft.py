"""An unfinished result: the folder beside the output in which a run works until it is done."""

import json
import os
import uuid
from collections.abc import Mapping
from typing import Any

from blockmvn.errors import InputError
from blockmvn.storage.folder import Folder, sync_path
from blockmvn.storage.lock import FileLock
from blockmvn.storage.result import read_record

SUFFIX = ".partial"
_STATE = "blockmvn-run.json"


def draft_of(out: Folder) -> Folder:
    return out.at(out.path + SUFFIX)


def is_unfinished(out: Folder) -> bool:
    return draft_of(out).exists(_STATE)


def is_vacant(out: Folder) -> bool:
    """Whether there is nothing to lose at `out`."""
    if not out.remote and os.path.isfile(out.path):
        return False
    names = out.names()
    if names != ["zarr.json"]:
        return not names
    # zarr.open_group(path) leaves an empty group behind when it finds nothing to open.
    try:
        node = json.loads(out.read("zarr.json"))
        return node["node_type"] == "group" and not node.get("attributes")
    except (ValueError, KeyError, TypeError):
        return False


class Draft:
    """Holds the lock on an output, and the state that lets a later run continue this one.

    Each fresh start works under a new random name, so that tasks left running by a dead run
    cannot write into a different job.
    """

    def __init__(self, out: Folder, name: str) -> None:
        self.out, self.folder = out, draft_of(out)
        ours = ("lock", _STATE, "run-", ".")
        if any(not entry.startswith(ours) for entry in self.folder.names()):
            raise InputError(
                f"{name}{SUFFIX} is needed while {name} is written, but it holds something else. "
                "Move it, or choose another output."
            )
        self._lock = FileLock(self.folder, name)
        self.state: dict[str, Any] | None
        try:
            self.state = json.loads(self.folder.read(_STATE))
        except (FileNotFoundError, ValueError):
            self.state = None

    def _state(self) -> dict[str, Any]:
        if self.state is None:
            raise TypeError("the draft has not begun")
        return self.state

    @property
    def run(self) -> Folder:
        return self.folder / str(self._state()["run"])

    @property
    def result(self) -> Folder:
        return self.run / "result"

    @property
    def scratch(self) -> Folder:
        elsewhere = self._state()["scratch"]
        return self.run.at(elsewhere) if elsewhere else self.run / "scratch"

    def begin(self, state: Mapping[str, Any], scratch: Folder | None) -> None:
        """Drop what an earlier run left, and record the new job."""
        self._clear()
        run = f"run-{uuid.uuid4().hex[:12]}"
        self.state = {**state, "run": run, "scratch": scratch and f"{scratch}/blockmvn-{run}"}
        self.folder.put(_STATE, json.dumps(self.state, indent=1).encode())
        if not self.folder.remote:
            sync_path(f"{self.folder}/{_STATE}")

    def _clear(self) -> None:
        if self.state and str(self.scratch).endswith(f"/blockmvn-{self.state['run']}"):
            self.scratch.remove()
        self.folder.delete(_STATE)
        for entry in self.folder.names():
            if entry.startswith("run-"):
                (self.folder / entry).remove()
        self.state = None

    def publish(self) -> None:
        """Put the finished result in the output's place."""
        if read_record(self.out) is not None:
            old = self.run / "old"
            old.remove()
            self.out.move(old)
        elif is_vacant(self.out):
            self.out.remove()
        else:
            raise InputError(f"something else appeared at {self.out}. Move it, and run again.")
        self.result.move(self.out)

    def close(self, *, keep: bool) -> None:
        try:
            if not (keep and self.state):
                self._clear()
                self.folder.remove()
        finally:
            self._lock.release()
