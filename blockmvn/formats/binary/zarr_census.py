"""Which chunks a Zarr array has. Zarr itself reads an absent one as the fill value, in silence."""

import math
import re
from typing import Any

import numpy as np
from zarr.storage import WrapperStore

from blockmvn.errors import InputError
from blockmvn.storage.folder import Folder

_CHUNK_KEY = re.compile(r"(?:c[./])?(\d+(?:[./]\d+)*)")
_EMPTY = 2**64 - 1
"""In a shard's index, the offset of a chunk that was not written."""


def _counts(array: Any) -> list[int]:
    """Of files along each axis."""
    try:
        edges = array.shards or array.chunks
    except NotImplementedError:  # an irregular grid
        return [len(sizes) for sizes in array.write_chunk_sizes]
    return [-(-size // edge) for size, edge in zip(array.shape, edges, strict=True)]


def _sharding(array: Any) -> Any:
    """The settings of regular shards whose index can be read without a decoder."""
    metadata = array.metadata.to_dict()
    codecs = metadata.get("codecs", [])
    if len(codecs) != 1 or codecs[0]["name"] != "sharding_indexed":
        return None
    settings = codecs[0]["configuration"]
    plain = [codec["name"] for codec in settings["index_codecs"]] in (
        ["bytes"],
        ["bytes", "crc32c"],
    )
    return settings if plain and metadata["chunk_grid"]["name"] == "regular" else None


class Census:
    """The chunks that were there when an array was opened."""

    def __init__(self, array: Any, folder: Folder, name: str) -> None:
        self.name, self.counts = name, _counts(array)
        places = {key: at for key in folder.files() if (at := self._place(key)) is not None}
        # A shrunk array, or one that was written over, may leave files that it never reads.
        places = {k: at for k, at in places.items() if array.metadata.encode_chunk_key(at) == k}
        self.missing = math.prod(self.counts) - len(places)
        numbers = sorted(map(self._number, places.values())) if self.missing else None
        self._present = None if numbers is None else np.array(numbers, np.int64)
        if settings := _sharding(array):
            inner = (_in_shard(array, settings, folder, key, at) for key, at in places.items())
            edges = zip(array.shape, array.chunks, strict=True)
            self.missing = math.prod(-(-size // edge) for size, edge in edges) - sum(inner)

    def _place(self, key: str) -> tuple[int, ...] | None:
        match = _CHUNK_KEY.fullmatch(key)
        at = tuple(map(int, re.split("[./]", match[1]))) if match else ()
        inside = len(at) == len(self.counts) and all(map(int.__lt__, at, self.counts))
        return at if inside else None

    def _number(self, at: tuple[int, ...]) -> int:
        return at[0] * self.counts[1] + at[1] if len(at) == 2 else at[0]

    def allow_absent(self, key: str) -> None:
        """Refuse a chunk that has gone, as one does while another job writes the array again."""
        if (at := self._place(key)) is None:
            return
        present, number = self._present, self._number(at)
        if present is None or number in present[np.searchsorted(present, number) :][:1]:
            raise InputError(
                f"{self.name} has changed since it was opened: its chunk {key} is missing now. "
                "Open it again once it is complete."
            )


def _in_shard(array: Any, settings: Any, folder: Folder, key: str, at: tuple[int, ...]) -> int:
    """How many chunks a shard holds within the array's shape."""
    counts = [shard // chunk for shard, chunk in zip(array.shards, array.chunks, strict=True)]
    _, *checksum = settings["index_codecs"]
    nbytes = 16 * math.prod(counts)
    if settings.get("index_location") == "start":
        with folder.open(key) as file:
            index = file.read(nbytes)
    else:
        index = folder.tail(key, nbytes + 4 * len(checksum))[:nbytes]
    if len(index) < nbytes:
        raise InputError(f"shard {folder}/{key} is damaged: it is too short. Write it again.")
    offsets = np.frombuffer(index, "u8").reshape(*counts, 2)[..., 0]
    inside = tuple(
        slice(-(-(size - place * shard) // chunk))
        for size, place, shard, chunk in zip(
            array.shape, at, array.shards, array.chunks, strict=True
        )
    )
    return int((offsets[inside] != _EMPTY).sum())


class Counted(WrapperStore):  # type: ignore[misc,unused-ignore]
    """The store of one array, held to its census."""

    def __init__(self, store: Any, census: Census) -> None:
        super().__init__(store)
        self.census = census

    def _with_store(self, store: Any) -> "Counted":
        return Counted(store, self.census)

    def _checked(self, key: str, data: Any) -> Any:
        if data is None:
            self.census.allow_absent(key)
        return data

    async def get(self, key: str, *arguments: Any, **keywords: Any) -> Any:
        return self._checked(key, await self._store.get(key, *arguments, **keywords))
