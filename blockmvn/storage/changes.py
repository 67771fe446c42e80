"""Whether the numbers under a result's record are still those that it describes.

xarray copies the record to whatever it derives from a result, and Zarr edits arrays beneath it.
Both leave valid metadata and chunks that pass their own checksums. Damage does not, and is
reported where it is read.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from blockmvn import messages
from blockmvn.errors import StorageError
from blockmvn.storage.chunks import StoredTiles
from blockmvn.storage.folder import Folder
from blockmvn.storage.labels import labels_checksum
from blockmvn.storage.metadata import array_metadata, meaning, read_node

Json = dict[str, Any]

_NO_COVARIANCE = "It was a factor L, which is not a covariance."


class ChangedError(StorageError):
    """Another tool has changed a result, which is plain Zarr from then on."""

    notice: str | None = None
    """What to tell someone who reads it as that."""
    copy = False
    """The other tool wrote the arrays anew, and did not just edit ours."""


def as_written(array: Json) -> Json:
    """The metadata that an array of the record was written with."""
    return array_metadata(array["shape"], array["chunk"], array["dtype"], array["dimensions"])


def _changed(name: str, record: Json, what: str, *, copy: bool, doubt: str = "") -> ChangedError:
    told = f"{name} was changed after blockmvn wrote it ({what})"
    if record["kind"] == "factor":
        way = "so it is no longer a factor. Factor the covariance again, to another output"
        doubt = _NO_COVARIANCE
    else:
        way = "so it is plain Zarr now. To compute the result again, choose another output"
        if record["kind"] in ("matrix", "repair") and "mean" in record["arrays"]:
            doubt = "The means that were saved with it count only if you pass them as `mean`."
    error = ChangedError(f"{told}, {way}{'' if copy else ' or pass `overwrite`'}.")
    error.notice = f"{told}, and is read as plain Zarr. {doubt}" if doubt else None
    error.copy = copy
    return error


def warn_of_converted_factor(folder: Folder, name: str) -> None:
    """A triangle passes for a covariance, so a factor in Zarr v2 could be taken for one."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if json.loads(folder.read(".zattrs"))["blockmvn"]["kind"] == "factor":
            messages.warn(
                f"{name} is a copy in Zarr v2, and is read as plain Zarr. {_NO_COVARIANCE}"
            )


def check_metadata(folder: Folder, name: str, record: Json) -> list[Json]:
    """Compare Zarr's own metadata of each array with the record, and return it."""
    arrays = record["arrays"]
    written = {key: as_written(a) for key, a in arrays.items() if a["encoding"] == "zarr"}
    for array in arrays.values():
        for dim, size in zip(array["dimensions"], array["shape"], strict=True):
            if dim in record["labels"]:
                written[dim] = array_metadata([size], [size], "string", [dim])
    nodes = {key: read_node(folder / key) for key in written}
    found = [node for node in nodes.values() if node]
    differing = [
        (aspect, key)
        for key, node in nodes.items()
        if node
        for aspect, value in meaning(written[key]).items()
        if meaning(node)[aspect] != value
    ]
    if differing:
        copy = _by_xarray(found) or any(
            aspect in ("type", "chunks", "codecs") for aspect, _ in differing
        )
        raise _changed(name, record, "the {} of `{}`".format(*differing[0]), copy=copy)
    for key in (key for key, node in nodes.items() if not node):
        listed = ((read_node(folder) or {}).get("consolidated_metadata") or {}).get("metadata", ())
        if key in listed or (folder / key).present():
            raise StorageError(
                f"the metadata in {folder}/{key}/zarr.json is missing or damaged. "
                "Restore it, or compute the result again with `overwrite`."
            )
        raise _changed(name, record, f"`{key}` was left out", copy=True)
    for dim in sorted({dim for array in arrays.values() for dim in array["dimensions"]}):
        if dim not in written and (folder / dim).exists("zarr.json"):
            raise _changed(name, record, f"`{dim}` was given labels", copy=_by_xarray(found))
    return found


def _by_xarray(nodes: list[Json]) -> bool:
    return any("_FillValue" in (node.get("attributes") or {}) for node in nodes)


def check_chunks(
    folder: Folder, name: str, record: Json, nodes: list[Json], stored: Mapping[str, StoredTiles]
) -> None:
    """Compare the checksum at the end of each chunk with the record, which reads little."""
    copy = _by_xarray(nodes)
    for dim, crc in record["labels"].items():
        if labels_checksum(folder, dim) not in (crc, None):
            raise _changed(name, record, f"the labels in `{dim}`", copy=copy)
    for key, tiles in stored.items():
        present = tiles.present()
        lost = set(tiles.recorded()) - present
        if lost and copy and record["arrays"][key]["encoding"] == "zarr":
            raise _changed(name, record, f"{key}/{tiles.key(*min(lost))} is missing", copy=True)
        if tiles.editable and not copy:
            tiles.dropped = frozenset(lost)
        elif (at := tiles.first_rewritten(present)) is not None:
            if record["kind"] == "factor" and not copy:  # an edited L is of no use to anyone
                raise tiles.error(*at, "was changed after it was written")
            doubt = "" if copy else "If you did not edit it, it is damaged."
            raise _changed(name, record, f"chunk {key}/{tiles.key(*at)}", copy=copy, doubt=doubt)
