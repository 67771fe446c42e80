"""The `zarr.json` files of a result: what we write there, and what is there now."""

import json
from dataclasses import dataclass
from typing import Any

from blockmvn.errors import StorageError
from blockmvn.storage.folder import Folder

_DECODING = ("scale_factor", "add_offset", "missing_value", "valid_range", "valid_min", "valid_max")
"""Attributes that change what the stored numbers mean."""
_NAN_FILLS = (None, "NaN", "AAAAAAAA+H8=", ["AAAAAAAA+H8="] * 2)
"""xarray gives every copy of floats a `_FillValue` of NaN, in base64, which masks nothing."""


def damaged(what: str) -> StorageError:
    return StorageError(f"{what}. Restore it, or compute the result again with `overwrite`.")


def array_metadata(
    shape: list[int], chunk: list[int], dtype: str, dims: list[str]
) -> dict[str, Any]:
    text = dtype == "string"
    layout = {"name": "bytes", "configuration": {"endian": "little"}}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": "" if text else [0.0, 0.0] if "complex" in dtype else 0,
        "codecs": [
            {"name": "vlen-utf8", "configuration": {}} if text else layout,
            {"name": "crc32c"},
        ],
        "dimension_names": dims,
        "attributes": {},
    }


def read_node(folder: Folder) -> dict[str, Any] | None:
    """The metadata of the group or array in `folder`, unless it is absent or unreadable."""
    try:
        node = json.loads(folder.read("zarr.json"))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    return node if isinstance(node, dict) else None


def read_record(folder: Folder) -> dict[str, Any] | None:
    """The attributes of a finished result, or None if the folder holds none.

    Other tools copy them along, so they may describe other numbers. `read_result` checks that.
    """
    attributes = (read_node(folder) or {}).get("attributes")
    record = attributes.get("blockmvn") if isinstance(attributes, dict) else None
    return record if isinstance(record, dict) else None


def meaning(node: dict[str, Any]) -> dict[str, Any]:
    """All in an array's metadata that decides which numbers its chunk files stand for."""
    attributes = node.get("attributes") or {}
    fill = attributes.get("_FillValue")
    return {
        "shape": node.get("shape"),
        "dimensions": node.get("dimension_names"),
        "type": node.get("data_type"),
        "chunks": _spelled_out(node.get("chunk_grid")),
        "keys": _spelled_out(node.get("chunk_key_encoding")),
        "codecs": [_spelled_out(codec) for codec in node.get("codecs") or ()],
        "fill value": node.get("fill_value"),
        "gaps or packing": [key for key in _DECODING if key in attributes]
        + ([] if fill in _NAN_FILLS else [fill]),
    }


def _spelled_out(part: Any) -> tuple[Any, Any]:
    """Writers differ in whether they state an empty configuration."""
    if not isinstance(part, dict):
        return part, {}
    return part.get("name"), part.get("configuration") or {}


@dataclass(frozen=True)
class Opened:
    """An array's metadata as it was when the array was opened."""

    group: Folder
    key: str
    checksum: str
    meaning: dict[str, Any]

    def confirm(self) -> None:
        """Raise if the chunks that are there now belong to another array."""
        node = read_node(self.group / self.key)
        if (read_record(self.group) or {}).get("checksum") != self.checksum or (
            node and meaning(node) != self.meaning
        ):
            raise StorageError(
                f"{self.group} was changed, replaced or removed after it was opened. Open it again."
            )
