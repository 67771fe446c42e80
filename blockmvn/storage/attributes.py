"""A note on a file whose format has no place for one."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from blockmvn.storage.system import folded
from blockmvn.tiles.source import digest

_ATTRIBUTE = "user.blockmvn"


def _cached(path: str) -> Path:
    """Python has extended attributes only on Linux. Elsewhere the user's cache stands in."""
    home = Path.home()
    cache = home / "Library/Caches" if sys.platform == "darwin" else home / "AppData/Local"
    return Path(os.environ.get("LOCALAPPDATA", cache), "blockmvn", f"{digest(folded(path))}.json")


def read_note(path: str) -> bytes | None:
    """It may be of an earlier file at this path, so it has to say which file it means."""
    with suppress(OSError):
        if hasattr(os, "getxattr"):
            return bytes(os.getxattr(path, _ATTRIBUTE))
        return _cached(path).read_bytes()
    return None


def leave_note(path: str, final: str, note: bytes) -> None:
    """On a file that is about to move to `final`, where that is possible."""
    with suppress(OSError):
        if hasattr(os, "setxattr"):
            os.setxattr(path, _ATTRIBUTE, note)
        else:
            _cached(final).parent.mkdir(parents=True, exist_ok=True)
            _cached(final).write_bytes(note)
