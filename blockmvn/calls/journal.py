"""What an iteration has found so far, by which an interrupted one goes on from its last step."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from blockmvn import messages
from blockmvn.engine.job import Job
from blockmvn.storage.draft import Draft
from blockmvn.storage.folder import Folder

_FILE = "journal.json"


class Journal:
    """Called with a function, it gives that turn's entry of an earlier run, or else computes it."""

    def __init__(self, folder: Folder | None, advance: Callable[[int], object]) -> None:
        self._folder, self._advance, self._turn = folder, advance, 0
        self._entries: list[Any] = []
        with suppress(FileNotFoundError, ValueError):
            self._entries = json.loads(folder.read(_FILE)) if folder else []

    @classmethod
    @contextmanager
    def of(cls, job: Job, name: str) -> Iterator["Journal"]:
        draft, shown = job.workspace.draft, job.options.progress
        with messages.bar(name, 0, shown, unit=" steps") as advance:
            if draft:
                draft.run.make()
                job.began = True
            yield cls(draft.run if draft else None, advance)

    def __call__(self, compute: Callable[[], Any]) -> Any:
        if self._turn == len(self._entries):
            self._entries.append(compute())
            if self._folder:
                self._folder.put(_FILE, json.dumps(self._entries).encode())
        self._turn += 1
        self._advance(1)
        return self._entries[self._turn - 1]

    @staticmethod
    def scratch(draft: Draft) -> str:
        """An empty folder that goes with the draft."""
        folder = draft.scratch / "passing"
        folder.remove()
        folder.make()
        return folder.path
