"""Finds the array in a Zarr store, with its labels."""

import json
import math
import os
from typing import Any

import zarr
from zarr.storage import LocalStore

from blockmvn.errors import BlockMVNError, InputError
from blockmvn.formats.choice import Hints, choose
from blockmvn.formats.labels import labels_from
from blockmvn.formats.zarr_chunks import chunk_shape, zarr_source
from blockmvn.storage.folder import Folder, LocalFolder
from blockmvn.storage.result import result_unless_plain
from blockmvn.tiles.labelled import Labelled, Labels

_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def is_zarr(folder: Folder) -> bool:
    return any(folder.exists(marker) for marker in _MARKERS)


def _ours(folder: Folder, name: str, pick: str | None) -> Labelled | None:
    """An array of one of our results, named by the result's path or by its own."""
    if result := result_unless_plain(folder, name):
        if pick and pick not in result.arrays and is_zarr(folder / pick):
            return None  # the user has added it to the group
        if pick is None and "data" in result.arrays:
            return result.arrays["data"]
        if result.kind == "factor" and pick is None:
            raise InputError(
                f"{name} is a singular or compressed factor, not a plain matrix. Use `open_factor`."
            )
        shapes = {key: array.shape for key, array in result.arrays.items()}
        return result.arrays[choose(shapes, pick, name)]
    parent, _, key = folder.path.rpartition("/")
    inside = pick is None and not parent.endswith("/") and not folder.exists(".zarray")
    result = result_unless_plain(folder.at(parent), name) if inside else None
    return result.arrays.get(key) if result else None


def _refuse_pickles(folder: Folder, name: str) -> None:
    if folder.exists(".zarray"):
        metadata = json.loads(folder.read(".zarray"))
        codecs = [metadata.get("compressor"), *(metadata.get("filters") or [])]
        if any(codec and codec.get("id") == "pickle" for codec in codecs):
            raise InputError(
                f"{name} is pickled, and pickles are never loaded. Save it as numbers."
            )


def _node(folder: Folder, name: str) -> Any:
    try:
        _refuse_pickles(folder, name)
        store = folder.zarr_store()
        if folder.exists(".zarray") or _node_type(folder) == "array":
            return zarr.open_array(store, mode="r")
        return zarr.open_group(store, mode="r", use_consolidated=False)  # which can be stale
    except BlockMVNError:
        raise
    except Exception as error:
        raise InputError(f"{name} is not readable as Zarr ({error}). Write it again.") from error


def _node_type(folder: Folder) -> object:
    return folder.exists("zarr.json") and json.loads(folder.read("zarr.json")).get("node_type")


def _arrays(folder: Folder, name: str, prefix: str = "") -> dict[str, Any]:
    found = {}
    for key in sorted(folder.names()):
        if is_zarr(folder / key):
            node = _node(folder / key, f"{name}/{key}")
            if isinstance(node, zarr.Array):
                found[prefix + key] = node
            else:
                found.update(_arrays(folder / key, f"{name}/{key}", f"{prefix}{key}/"))
    return found


def open_zarr(folder: Folder, name: str, hints: Hints) -> Labelled:
    pick = hints.pick
    if ours := _ours(folder, name, pick):
        return ours
    node = _node(folder, name)
    if isinstance(node, zarr.Array):
        choose({}, pick, name, single=True)
        return _labelled(node, name, folder)
    arrays = _arrays(folder, name)
    numeric = {key: array.shape for key, array in arrays.items() if array.dtype.kind in "fiuc"}
    coordinates = {key for key in numeric if _dimensions(arrays[key]) == [key.rpartition("/")[2]]}
    key = choose(numeric, pick, name, coordinates, hints.vector)
    return _labelled(arrays[key], name, folder / key, folder.path)


def _dimensions(array: Any) -> list[str]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return list(names or [])


def _labelled(array: Any, name: str, folder: Folder | None, path: str | None = None) -> Labelled:
    source = zarr_source(array, name, folder.path if folder else None)
    if {"scale_factor", "add_offset"} & set(array.attrs):
        raise InputError(
            f"{name} is packed with scale_factor or add_offset. "
            "Open it with xarray, which unpacks it, and pass that array."
        )
    labels: list[Labels | None] = [None, None]
    for axis, dimension in enumerate(_dimensions(array) if folder else []):
        beside = folder and folder.at(f"{folder.path.rpartition('/')[0]}/{dimension}")
        if beside and beside.path != str(folder) and is_zarr(beside):
            coordinate = _node(beside, f"{name}/{dimension}")
            if getattr(coordinate, "shape", None) == (array.shape[axis],):
                labels[axis] = labels_from(coordinate[:])
    missing = _missing_chunks(array, folder)
    notes = {
        "format": f"Zarr v{array.metadata.zarr_format}",
        "chunks": list(chunk_shape(array)),
        "missing_chunks": missing,
    }
    warning = None
    if missing:
        fill = "zeros" if not array.fill_value else f"its fill value, {array.fill_value}"
        warning = (
            f"{missing:,} chunk{'s' * (missing > 1)} of {name} {'are' if missing > 1 else 'is'} "
            f"missing from the store, and read as {fill}. That is right unless a write or a copy "
            "was cut short."
        )
    path = path or (folder.path if folder else None)
    return Labelled(
        source,
        name,
        rows=labels[0],
        cols=labels[1],
        ndim=array.ndim,
        path=path,
        notes=notes,
        warning=warning,
    )


def _missing_chunks(array: Any, folder: Folder | None) -> int:
    if folder is None:
        return max(0, int(array.nchunks - array.nchunks_initialized))
    try:
        edges = array.shards or array.chunks
        counts = [-(-size // edge) for size, edge in zip(array.shape, edges, strict=True)]
    except NotImplementedError:  # an irregular grid
        counts = [len(sizes) for sizes in array.write_chunk_sizes]
    files = sum(key[-1].isdigit() for key in folder.files())
    return max(0, math.prod(counts) - files)


def from_zarr_array(array: Any, name: str) -> Labelled:
    """An array that the user has open. One on the local disk is read from its files."""
    if not isinstance(array.store, LocalStore):
        return _labelled(array, name, None)
    folder = LocalFolder(os.path.realpath(array.store.root / array.path))
    if not is_zarr(folder):
        raise InputError(
            f"{name} is no longer at {folder}. If it was opened by a relative path in another "
            "working directory, open it again."
        )
    return open_zarr(folder, name, Hints())
