"""From what a user calls a place to a folder."""

import os
from urllib.parse import unquote, urlsplit

from blockmvn.errors import InputError
from blockmvn.storage.folder import Folder, LocalFolder
from blockmvn.storage.remote import RemoteFolder

Location = str | os.PathLike[str]


def folder_at(location: Location) -> Folder:
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise InputError(f"expected a path or URL, not {location!r:.60}.")
    path = os.fspath(location)
    if "\0" in path:
        raise InputError(f"the path {path!r} has a null character in it.")
    if path.startswith("file://"):
        path = unquote(urlsplit(path).path)
    elif "://" in path:
        return RemoteFolder(path)
    return LocalFolder(os.path.realpath(os.path.expanduser(path)))


def overlap(one: str, other: str) -> bool:
    """Whether two absolute paths are the same, or one is inside the other."""
    return f"{one}/".startswith(f"{other}/") or f"{other}/".startswith(f"{one}/")
