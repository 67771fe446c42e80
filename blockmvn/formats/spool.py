"""Files that cannot be read in any order are decoded once, into scratch."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.errors import BudgetError
from blockmvn.formats.freshness import layers
from blockmvn.formats.uncompressed import Packed, RawFile
from blockmvn.storage.temporary import TemporaryFolder
from blockmvn.tiles.grid import Array, strips
from blockmvn.tiles.source import DType, Source

_WHOLE = "can only be read whole"


def _quarter_of_free() -> int:
    import psutil

    return int(psutil.virtual_memory().available) // 4


@dataclass(frozen=True)
class ReadBudget:
    """What the call that opens a file may use."""

    scratch: str | None = None
    given: int | None = None
    taken: int = 0
    """The part of `memory` that is in use already."""
    progress: bool = False
    default: Callable[[], int] = _quarter_of_free
    """Asked only once a reader needs it, since looking at the machine takes time."""

    @cached_property
    def _default(self) -> int:
        return self.default()

    @property
    def memory(self) -> int:
        # Outside any call there is no moment at which to fix it.
        return self.given or (self.default() if self is _NO_CALL else self._default)

    @property
    def room(self) -> int:
        return self.memory - self.taken

    @property
    def block(self) -> int:
        """Bytes of a file to take at a time."""
        return min(max(self.room // 64, 2**15), 2**22)

    def need(
        self, nbytes: int, name: str, why: str = _WHOLE, way: str = "save it as .npy, HDF5 or Zarr"
    ) -> None:
        if nbytes > self.room:
            raise BudgetError(
                f"{name} {why}, which does not fit in "
                f"memory={messages.size(self.room + self.taken)}. Raise `memory` to "
                f"{messages.size(nbytes + self.taken + 2**22)}, or {way}."
            )


_NO_CALL = ReadBudget()
_read_budget = ContextVar("read_budget", default=_NO_CALL)
read_budget = _read_budget.get


@contextmanager
def reading_within(allowed: ReadBudget) -> Iterator[None]:
    token = _read_budget.set(allowed)
    try:
        yield
    finally:
        _read_budget.reset(token)


class Spool:
    """A temporary file that lasts as long as a source reads from it."""

    def __init__(self, name: str) -> None:
        self.name, self._temporary = name, TemporaryFolder(read_budget().scratch)
        self.path = f"{self._temporary.folder}/spool"
        io.FileIO(self.path, "w").close()

    def expect(self, nbytes: int) -> None:
        free = (self._temporary.folder.free() or (0, nbytes))[1]
        if nbytes > free:
            raise BudgetError(
                f"reading {self.name} needs {messages.size(nbytes)} of disk, but "
                f"{messages.size(free)} is free. Point `scratch` at a larger disk."
            )

    def write(self, data: Array | bytes, at: int | None = None) -> None:
        """At a byte's position, or else at the end."""
        with open(self.path, "ab" if at is None else "r+b") as file:
            if at is not None:
                file.seek(at)
            file.write(
                data
                if isinstance(data, bytes)
                else np.ascontiguousarray(data).reshape(-1).view("u1").data
            )

    def own(self, source: Source) -> Source:
        """Tie the file's life to a source. Other machines may not see it, so it is not portable."""
        layer: Any
        for layer in layers(source):
            layer.owner = (self._temporary, getattr(layer, "owner", None))
            layer.portable = False
        return source

    def rows(self, shape: tuple[int, int], dtype: DType, skip: int = 0) -> Source:
        return self.own(RawFile(self.path, self.name, skip * dtype.itemsize, shape, dtype))

    def packed(self, d: int, *, lower: bool) -> Source:
        return self.own(Packed(self.path, self.name, d, np.dtype("f8"), lower=lower))


class Pages:
    """Pieces of bytes that wait in scratch, and are read back by their number."""

    def __init__(self, name: str) -> None:
        self._spool, self._edges = Spool(name), [0]

    def add(self, page: bytes) -> None:
        self._spool.write(page)
        self._edges.append(self._edges[-1] + len(page))

    def read(self, number: int) -> bytes:
        with open(self._spool.path, "rb") as file:
            file.seek(self._edges[number])
            return file.read(self._edges[number + 1] - self._edges[number])


def spooled(array: Array, name: str) -> Source:
    """A decoded array, moved out of memory."""
    spool = Spool(name)
    spool.expect(array.nbytes)
    for band in strips(len(array), array.shape[1], 2**18):
        spool.write(array[band])
    return spool.rows((len(array), array.shape[1]), array.dtype)
