"""Where Linux, macOS and Windows differ in their files. Paths here always have forward slashes."""

import ctypes
import errno
import io
import os
import re
import sys
from typing import Any

_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None
_IN_USE = (5, 32, 33)
"""Windows' errors for a file that someone has open, as a virus scanner may for a moment."""


def from_libc(name: str) -> Any:
    """A function that only Linux has, or None."""
    return getattr(_LIBC, name, None)


def slashed(path: str) -> str:
    return path.replace("\\", "/") if sys.platform == "win32" else path


def resolved(path: str | os.PathLike[str]) -> str:
    """Absolute, and without links."""
    return slashed(os.path.realpath(path))


def from_url(path: str) -> str:
    """The path of a file:// URL, in which a slash comes before a drive letter."""
    return re.sub(r"^/(?=[A-Za-z]:)", "", path) if sys.platform == "win32" else path


def folded(path: str) -> str:
    """The same for two spellings that the system's usual disks take for one."""
    return slashed(path).casefold() if sys.platform in ("win32", "darwin") else path


def in_use(error: BaseException) -> bool:
    return isinstance(error, PermissionError) and getattr(error, "winerror", None) in _IN_USE


def read_at(file: io.FileIO, buffer: Any, offset: int) -> int:
    """In one system call where there is such. The file is this thread's alone."""
    if sys.platform != "win32":
        return os.preadv(file.fileno(), [buffer], offset)
    file.seek(offset)
    return file.readinto(buffer) or 0


def sync_path(path: str) -> None:
    """Windows syncs only what is open for writing, and keeps a journal of its folders."""
    if sys.platform == "win32" and os.path.isdir(path):
        return
    flags = os.O_RDONLY
    if sys.platform == "win32":
        flags = os.O_RDWR | os.O_BINARY  # as text, a last byte of 0x1A would be cut off
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems sync no folders
            raise
    finally:
        os.close(descriptor)
