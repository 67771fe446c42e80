"""Scratch that belongs to no stored result."""

import os
import socket
import sys
import tempfile
import uuid
import weakref
from contextlib import suppress

from blockmvn import messages
from blockmvn.storage.folder import Folder
from blockmvn.storage.locations import folder_at
from blockmvn.storage.lock import FileLock


class TemporaryFolder:
    """Removed when nothing refers to it any more, at exit, or after a kill by the next run."""

    def __init__(self, parent: str | None) -> None:
        home = folder_at(parent or tempfile.gettempdir())
        prefix = f"blockmvn-tmp-{socket.gethostname()}-"
        self.folder = home / f"{prefix}{uuid.uuid4().hex}"
        held = None
        if not home.remote:
            for name in home.names():
                if name.startswith(prefix) and len(name) == len(prefix) + 32:
                    _remove_if_dead(home / name)
            held = _lock_new(self.folder)
        self.remove = weakref.finalize(self, _remove, self.folder, held, os.getpid())


def _lock_new(folder: Folder) -> FileLock:
    """Locked under another name first, so that no sweep finds it unlocked."""
    if sys.platform == "win32":  # which renames no folder that has an open file
        return FileLock(folder, folder.path)
    hidden = folder.at(folder.path + ".new")
    held = FileLock(hidden, folder.path)
    os.rename(hidden.path, folder.path)
    return held


def _remove(folder: Folder, held: FileLock | None, pid: int) -> None:
    if os.getpid() == pid:  # and not in a forked child
        try:
            folder.discard()
        except OSError as error:  # a finalizer has no caller to raise to
            messages.log.warning(f"scratch is left behind: {error}")
        if held:
            held.release()


def _remove_if_dead(folder: Folder) -> None:
    with suppress(OSError):
        held = FileLock(folder, folder.path)
        if held.enforced:
            folder.discard()
        held.release()
