"""One run at a time for each output."""

import errno
import fcntl
import os

from blockmvn.errors import StorageError
from blockmvn.storage.folder import Folder


def busy(name: str) -> StorageError:
    return StorageError(f"another run is writing {name}. Wait for it, or choose another output.")


class FileLock:
    """A lock that the system releases when its process dies."""

    def __init__(self, folder: Folder, name: str) -> None:
        path = f"{folder.path}/lock"
        while True:
            folder.make()
            try:
                self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            except FileNotFoundError:
                continue
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP):
                    self.release()
                    raise busy(name) from None
            # The last holder may have removed the file between our opening and locking it.
            if os.path.exists(path) and os.path.samestat(os.stat(path), os.fstat(self._descriptor)):
                return
            self.release()

    def release(self) -> None:
        os.close(self._descriptor)
