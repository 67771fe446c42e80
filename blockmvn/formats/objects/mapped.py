"""Arrays in a mapped file. Mapped pages count as resident, so the file is read instead."""

import mmap
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from blockmvn.formats.binary.npy import raw_array
from blockmvn.formats.freshness import guarded
from blockmvn.formats.uncompressed import Strided
from blockmvn.storage import system
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import Source


@dataclass(frozen=True)
class Mapping:
    path: str
    offset: int
    """Of the array's first entry in the file."""
    shared: bool
    """The file holds what the array holds. A private mapping keeps changes to itself."""


def _from_kernel(address: int) -> Mapping | None:
    """Linux tells which file an address is mapped from, even after a move or a removal."""
    with open("/proc/self/maps", "rb") as file:
        for line in file:
            span, rights, offset, _, _, *path = line.rstrip(b"\n").split(maxsplit=5)
            start, stop = (int(edge, 16) for edge in span.split(b"-"))
            if start <= address < stop and path:
                at = int(offset, 16) + address - start
                return Mapping(os.fsdecode(path[0]), at, rights.endswith(b"s"))
    return None


def mapping_of(array: Array) -> Mapping | None:
    """The file that holds `array`, if it is any view of a mapped one."""
    base: Any = array
    root: Any = array
    while base is not None and not isinstance(base, mmap.mmap):
        root, base = base, base.obj if isinstance(base, memoryview) else getattr(base, "base", None)
    if base is None or not array.size:
        return None
    found = None
    if isinstance(root, np.memmap) and root.filename:
        offset = root.offset + array.ctypes.data - root.ctypes.data
        found = Mapping(system.resolved(root.filename), offset, root.mode != "c")
    if sys.platform == "linux":
        with suppress(OSError):
            found = _from_kernel(array.ctypes.data)
    return found if found and os.path.isfile(found.path) else None


def _same(path: str, inode: int, array: Labelled) -> Labelled:
    """Opens nothing anew: the mapping stays with its file, so that must stay at its path."""
    if os.stat(path).st_ino != inode:
        raise FileNotFoundError(path)
    return array


def from_mapping(mapping: Mapping, value: Array, name: str) -> Labelled:
    source: Source
    if isinstance(value, np.memmap) and (value.flags.c_contiguous or value.flags.f_contiguous):
        fortran = not value.flags.c_contiguous
        source = raw_array(mapping.path, name, mapping.offset, value.shape, fortran, value.dtype)
    else:
        source = Strided(
            mapping.path, name, mapping.offset, value.shape, value.strides, value.dtype
        )
    array = Labelled(source, name, ndim=value.ndim, path=mapping.path)
    return guarded(partial(_same, mapping.path, os.stat(mapping.path).st_ino, array), mapping.path)
