"""One run at a time for each output. The lock of a dead run does not block."""

import errno
import json
import os
import socket
import sys
import threading
import time
import uuid
from contextlib import suppress
from typing import Any

from blockmvn.errors import StorageError
from blockmvn.storage.folder import Folder
from blockmvn.storage.remote import RemoteFolder

BEAT_SECONDS = 3.0
"""Between renewals of a lease: chosen, as less means more requests."""
_MISSED_BEATS = 5
"""After so many the holder counts as dead: chosen, as more make the next run wait longer and fewer
rob a slow one."""


def _busy(name: str) -> StorageError:
    return StorageError(f"another run is writing {name}. Wait for it, or choose another output.")


class _SystemLock:
    def confirm(self) -> None:
        """Raise if the lock was lost, which this kind cannot be."""

    def fall_silent(self) -> None:
        """Stop writing to the folder, which this kind never does."""


class _PosixLock(_SystemLock):
    """A lock that the system releases when its process dies. Its folder may go meanwhile."""

    def __init__(self, folder: Folder, name: str) -> None:
        import fcntl

        path = f"{folder.path}/lock"
        self.enforced = True
        """False on a file system without locks."""
        while True:
            folder.make()
            try:
                self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            except FileNotFoundError:
                continue
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                self.enforced = False
                if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP):
                    self.release()
                    raise _busy(name) from None
            # The last holder may have removed the file between our opening and locking it.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.stat(path), os.fstat(self._descriptor)):
                    return
            self.release()

    def release(self) -> None:
        os.close(self._descriptor)


class _WindowsLock(_SystemLock):
    """The same, where an open file keeps its folder from being removed."""

    enforced = True

    def __init__(self, folder: Folder, name: str) -> None:
        import filelock

        self._folder = folder
        self._lock = filelock.FileLock(f"{folder.path}/lock", blocking=False, thread_local=False)
        try:
            folder.make()
            self._lock.acquire()
        except filelock.Timeout:
            raise _busy(name) from None

    def release(self) -> None:
        self._lock.release()
        # Each fails if it should: once another run has the lock, or while there is work to keep.
        with suppress(OSError):
            self._folder.delete("lock")
            os.rmdir(self._folder.path)


if sys.platform == "win32":
    FileLock = _WindowsLock
else:
    FileLock = _PosixLock


class Lease:
    """A lock in an object store: a file that its holder keeps rewriting."""

    def __init__(self, folder: RemoteFolder, name: str) -> None:
        self._folder = folder
        self._name = name
        self._released = threading.Event()
        self._owner = {"token": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
        if (other := self._read()) is not None:
            if self._alive(other):
                raise _busy(name)
            folder.delete("lock")
        with suppress(FileExistsError):  # a retry can meet its own first attempt
            folder.create("lock", self._beat())
        self.confirm()
        self._thread = threading.Thread(target=self._keep, daemon=True)
        self._thread.start()

    def _beat(self) -> bytes:
        return json.dumps({**self._owner, "time": time.time()}).encode()

    def _read(self) -> Any:
        try:
            return json.loads(self._folder.read("lock"))
        except FileNotFoundError:
            return None

    def _alive(self, other: Any) -> bool:
        """Watching the file needs no agreement between clocks."""
        import psutil

        if other["host"] == self._owner["host"] and not psutil.pid_exists(other["pid"]):
            return False
        for _ in range(2 * _MISSED_BEATS):
            time.sleep(BEAT_SECONDS / 2)
            if (now := self._read()) != other:
                return now is not None
        return False

    def _keep(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with suppress(OSError):
                self.confirm()
                self._folder.put("lock", self._beat())

    def confirm(self) -> None:
        if (self._read() or {}).get("token") != self._owner["token"]:
            raise _busy(self._name)

    def fall_silent(self) -> None:
        """Before its folder is removed, into which a further beat would write the file again."""
        self._released.set()
        self._thread.join()

    def release(self) -> None:
        self.fall_silent()
        with suppress(OSError):
            self.confirm()
            self._folder.delete("lock")


def lock(folder: Folder, name: str) -> FileLock | Lease:
    return Lease(folder, name) if isinstance(folder, RemoteFolder) else FileLock(folder, name)
