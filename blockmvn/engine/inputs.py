"""Keeps a run from changing its input files, and notices if something else does."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress

from blockmvn import messages
from blockmvn.engine.request import Description, Inputs
from blockmvn.errors import InputError
from blockmvn.storage.folder import Folder, LocalFolder
from blockmvn.storage.locations import overlap, within
from blockmvn.storage.origins import origins
from blockmvn.tiles.labelled import Labelled


def check_output(out: Folder, name: str, inputs: Inputs, overwrite: bool = True) -> None:
    """Refuse an output that would change an input, however that was passed."""
    replaces = overwrite and out.present()
    for array in filter(None, inputs.values()):
        clashes = [path for path in array.paths if overlap(path, out.path)]
        if replaces and not clashes:
            found = origins(array.source)
            behind = {*found.opened, *found.named, *_linked(array.paths)}
            clashes = [path for path in sorted(behind) if within(path, out.path)]
        if clashes:
            raise InputError(
                f"the output {name} is, holds or lies in an input "
                f"({array.name if clashes[0] == array.path else clashes[0]}), and inputs are "
                "never changed. Choose another output."
            )


def _linked(paths: Iterable[str]) -> Iterator[str]:
    """Where the symbolic links in these folders lead."""
    for path in paths:
        for root, folders, files in os.walk(path):
            entries = (f"{root}/{name}" for name in (*folders, *files))
            yield from (os.path.realpath(entry) for entry in entries if os.path.islink(entry))


def _stamp(array: Labelled) -> int:
    """Changes when a local file of the array is written, replaced or removed."""
    stamp = 0
    # Our own results are checked against their checksums with every read.
    checked = array.path if array.notes.get("kind", "matrix") != "matrix" else None
    for path in set(array.paths) - {checked}:
        for file in LocalFolder(path).walk() if os.path.isdir(path) else [path]:
            with suppress(OSError):
                status = os.stat(file)
                stamp ^= hash((file, status.st_ino, status.st_size, status.st_mtime_ns))
    return stamp


class Watch:
    """Begins before the inputs are first read."""

    def __init__(self, inputs: Inputs) -> None:
        self._before = {key: (array, _stamp(array)) for key, array in inputs.items() if array}

    def confirm(self, described: Description | None = None) -> None:
        """Refuse a result whose input changed. Without its hash, that is only suspected."""
        for key, (array, stamp) in self._before.items():
            if _stamp(array) == stamp:
                continue
            identity = described["inputs"][key] if described else None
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
