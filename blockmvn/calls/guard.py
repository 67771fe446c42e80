"""Keeps a run from changing its input files, and notices if something else does."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from blockmvn import messages
from blockmvn.calls.request import Inputs
from blockmvn.errors import InputError
from blockmvn.storage import system
from blockmvn.storage.folder import Folder, LocalFolder
from blockmvn.storage.locations import folder_at, overlap, remote_folder, within
from blockmvn.storage.origins import origins
from blockmvn.tiles.labelled import Labelled


def check_output(out: Folder, name: str, inputs: Inputs, overwrite: bool = True) -> None:
    """Refuse an output that would change an input, however that was passed."""
    replaces = overwrite and out.present()
    for array in filter(None, inputs.values()):
        for path in array.paths:
            if overlap(path, out.path):
                raise _clash(name, array.name if path == array.path else path)
        if replaces:
            _spare(out, name, _linked(array.paths))
            _spare(out, name, _behind(array.source))


def check_arguments(given: Mapping[str, Any]) -> None:
    """A small argument, such as a mean, is read at once, and its files are then forgotten."""
    values = [value for name, value in given.items() if name not in ("self", "options")]
    for out in (given.get("out"), given.get("factor")):
        if isinstance(out, str | os.PathLike) and (folder := folder_at(out)).present():
            _spare(folder, os.fspath(out), _behind(values))


def _behind(value: object) -> list[str]:
    """The files that a lazy object reads from."""
    found = origins(value)
    return sorted(found.opened | found.named)


def _spare(out: Folder, name: str, paths: Iterable[str]) -> None:
    for path in paths:
        if within(path, out.path):
            raise _clash(name, path)


def _clash(output: str, name: str) -> InputError:
    return InputError(
        f"the output {output} is, holds or lies in an input ({name}), and inputs are never "
        "changed. Choose another output."
    )


def _linked(paths: Iterable[str]) -> Iterator[str]:
    """Where the symbolic links in these folders lead."""
    for path in paths:
        for root, folders, files in os.walk(path):
            entries = (f"{root}/{name}" for name in (*folders, *files))
            yield from (system.resolved(entry) for entry in entries if os.path.islink(entry))


def _stamp(array: Labelled) -> int:
    """Changes when a file of the array is written, replaced or removed."""
    stamp = 0
    # Our own results are checked against their checksums with every read.
    checked = array.path if array.notes.get("kind", "matrix") != "matrix" else None
    for path in set(array.paths) - {checked}:
        for file in LocalFolder(path).walk() if os.path.isdir(path) else [path]:
            with suppress(OSError):
                status = os.stat(file)
                stamp ^= hash((file, status.st_ino, status.st_size, status.st_mtime_ns))
    # Only a store that we opened is asked: the user's own may need other credentials.
    store = (array.source.witness or "").rpartition("/")[0]
    if "://" in store and not store.startswith("http") and not checked:
        for key, info in remote_folder(store).details().items():
            stamp ^= hash((key, info["size"], info.get("ETag") or info.get("etag")))
    return stamp


class Watch:
    """Begins before the inputs are first read."""

    def __init__(self, inputs: Inputs) -> None:
        self._before = {key: (array, _stamp(array)) for key, array in inputs.items() if array}

    def confirm(self, hashes: Mapping[str, str | None] | None = None) -> None:
        """Refuse a result whose input changed. Without its hash, that is only suspected."""
        for key, (array, stamp) in self._before.items():
            if _stamp(array) == stamp:
                continue
            identity = hashes[key] if hashes else None
            if identity is None:
                messages.warn(
                    f"{array.name} was written to while this call read it. If its numbers "
                    "changed, the result is wrong: call again."
                )
            elif array.identity() != identity:
                raise InputError(
                    f"{array.name} changed while it was being read, so nothing was written. "
                    "Run again once it is complete."
                )
