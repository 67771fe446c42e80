"""The metadata that turns a folder of chunks into a finished Zarr group. See docs/format.md."""

import base64
import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError, StorageError
from blockmvn.storage import changes
from blockmvn.storage.chunks import StoredTiles
from blockmvn.storage.compressed import CompressedTiles
from blockmvn.storage.folder import Folder
from blockmvn.storage.labels import read_labels, write_labels
from blockmvn.storage.metadata import Opened, array_metadata, meaning
from blockmvn.storage.metadata import read_record as read_record
from blockmvn.tiles.grid import Grid
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import digest

FORMAT = 1


@dataclass(frozen=True)
class Result:
    """What an operation made, wherever it is kept."""

    kind: str
    arrays: Mapping[str, Labelled]
    facts: Mapping[str, Any] = field(default_factory=dict)
    """Portable findings, such as the seed and the log determinant."""
    job: Mapping[str, Any] = field(default_factory=dict)
    """The operation, its options and the identity of its inputs."""


def write_result(folder: Folder, result: Result) -> None:
    """Sync the chunks, and only then write the metadata that makes them readable."""
    for abandoned in set(folder.names()) - {*result.arrays, "zarr.json"}:
        (folder / abandoned).remove()
    nodes: dict[str, Any] = {}
    arrays, labels = {}, {}
    for name, array in result.arrays.items():
        tiles = array.source
        if not isinstance(tiles, StoredTiles) or tiles.checksums is None:
            raise TypeError(f"{name} is not stored and sealed")
        dims = list(array.dimensions[: array.ndim])
        shape, chunk = list(array.shape), list(tiles.grid.chunk[: array.ndim])
        compressed = isinstance(tiles, CompressedTiles)
        if not compressed:
            nodes[name] = array_metadata(shape, chunk, tiles.dtype.name, dims)
        arrays[name] = {
            "encoding": "low-rank" if compressed else "zarr",
            "shape": shape,
            "chunk": chunk,
            "dtype": tiles.dtype.name,
            "dimensions": dims,
            "precision": array.stated_precision,
            "checksums": base64.b64encode(
                zlib.compress(tiles.checksums.astype("<i8").data)
            ).decode(),
        }
        for dim, names in zip(dims, (array.rows, array.cols), strict=False):
            if names and dim not in labels:
                labels[dim] = write_labels(folder, dim, names)
                nodes[dim] = array_metadata([len(names)], [len(names)], "string", [dim])
    record = {
        "format": FORMAT,
        "kind": result.kind,
        **result.facts,
        "job": result.job,
        "arrays": arrays,
        "labels": labels,
    }
    group = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {"blockmvn": {**record, "checksum": digest(record)}},
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": nodes},
    }
    folder.sync()
    for name, node in nodes.items():
        folder.put(f"{name}/zarr.json", json.dumps(node, indent=1).encode())
    folder.put("zarr.json", json.dumps(group, indent=1, allow_nan=False).encode())
    folder.sync()


def read_result(folder: Folder, name: str | None = None) -> Result | None:
    """The finished result in `folder`, which messages call `name`.

    Raises ChangedError if another tool has put other numbers under its record.
    """
    record = read_record(folder)
    if record is None:
        return None
    name = name or folder.path
    if isinstance(record.get("format"), int) and record["format"] > FORMAT:
        raise InputError(
            f"{name} is in format {record['format']}, from a newer blockmvn; this one reads "
            f"formats up to {FORMAT}. Upgrade blockmvn to open it."
        )
    if (signed := record.pop("checksum", None)) != digest(record):
        raise StorageError(
            f"the metadata in {folder}/zarr.json is damaged: it fails its checksum. "
            "Restore it, or compute the result again with `overwrite`."
        )
    nodes = changes.check_metadata(folder, name, record)
    stored = {key: _tiles(folder, key, record, signed) for key in record["arrays"]}
    changes.check_chunks(folder, name, record, nodes, stored)
    labels = {dim: read_labels(folder, dim, crc) for dim, crc in record.pop("labels").items()}
    kind = record.pop("kind")
    job = record.pop("job")
    described = record.pop("arrays")
    notes = {"format": f"blockmvn result (Zarr v3), format {record.pop('format')}", "kind": kind}
    arrays = {}
    for key, array in described.items():
        dims, ndim = [*array["dimensions"], ""], len(array["shape"])
        arrays[key] = Labelled(
            stored[key],
            name,
            rows=labels.get(dims[0]),
            cols=labels.get(dims[1]),
            ndim=ndim,
            dims=(dims[0], dims[1]),
            stated_precision=array["precision"],
            path=folder.path,
            notes={**notes, **record},
        )
    if kind in ("matrix", "repair") and "mean" in arrays:
        arrays["data"] = replace(arrays["data"], mean=arrays["mean"].source.block()[:, 0])
    return Result(kind, arrays, record, job)


def result_unless_plain(folder: Folder, name: str) -> Result | None:
    """As `read_result`, for reading numbers: what another tool has changed is plain Zarr."""
    try:
        result = read_result(folder, name)
    except changes.ChangedError as change:
        if change.notice:
            messages.warn(change.notice)
        return None
    if result is None:
        changes.warn_of_converted_factor(folder, name)
        return None
    for array in result.arrays.values():
        if isinstance(tiles := array.source, StoredTiles) and tiles.dropped:
            messages.warn(
                f"chunk {tiles.folder}/{tiles.key(*min(tiles.dropped))} is missing, of "
                f"{len(tiles.dropped):,} in all, and is read as zeros. That is right if Zarr set "
                "it to zero, and wrong if a copy was cut short."
            )
    return result


def _tiles(folder: Folder, key: str, record: dict[str, Any], signed: str) -> StoredTiles:
    array = record["arrays"][key]
    shape, chunk = [*array["shape"], 1], [*array["chunk"], 1]
    grid = Grid.regular((shape[0], shape[1]), (chunk[0], chunk[1]))
    checksums = np.frombuffer(zlib.decompress(base64.b64decode(array["checksums"])), "<i8")
    tiles = (CompressedTiles if array["encoding"] == "low-rank" else StoredTiles)(
        folder / key,
        grid,
        np.dtype(array["dtype"]),
        checksums=checksums.reshape(grid.counts),
        vector=len(array["shape"]) == 1,
        editable=record["kind"] == "matrix",
    )
    tiles.witness = f"{folder}/zarr.json"
    tiles.opened = Opened(folder, key, signed, meaning(changes.as_written(array)))
    return tiles
