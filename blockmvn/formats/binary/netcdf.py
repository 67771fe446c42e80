"""NetCDF files and variables: classic files read in place, and the rest through netCDF4."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.formats.decoding import decoded, decoding_of
from blockmvn.formats.hints import Hints
from blockmvn.formats.sliced import LIBRARY_LOCK, InFile, Locked
from blockmvn.formats.uncompressed import Strided, check_size, hash_files
from blockmvn.formats.variables import Variable, choose_variable, with_coordinates
from blockmvn.storage import system
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import Source, digest

CLASSIC_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_ITEMSIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))
SUFFIXES = (".nc", ".nc4", ".cdf")
_OPENING_BYTES = 2**23
"""The library reads the first 4 MiB of a file, twice over, whenever it opens one."""


def _padded(nbytes: int) -> int:
    return -(-nbytes // 4) * 4


class _Header:
    def __init__(self, file: IO[bytes]) -> None:
        file.seek(3)
        self.file, version = file, file.read(1)[0]
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def number(self, nbytes: int | None = None) -> int:
        nbytes = nbytes or self.count_bytes
        if len(data := self.file.read(nbytes)) < nbytes:
            raise EOFError("its header ends too early")
        return int.from_bytes(data, "big")

    def entries(self) -> range:
        """The length of a list, after its tag."""
        self.number(4)
        return range(self.number())

    def skip(self, itemsize: int = 1) -> None:
        """A name, or the values of an attribute."""
        self.file.seek(_padded(self.number() * itemsize), 1)

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip()
            self.skip(_ITEMSIZES[self.number(4)])


class Place(NamedTuple):
    offset: int
    stride: int
    """From one row to the next. The rows of all record variables are interleaved."""
    end: int


def _places(file: IO[bytes]) -> list[Place]:
    """The library does not tell, and reads a missing end as zeros. So the header is walked here."""
    header = _Header(file)
    records = header.number()
    lengths = []
    for _ in header.entries():
        header.skip()
        lengths.append(header.number())  # 0 for the dimension that records run along
    header.skip_attributes()
    variables = []
    for _ in header.entries():
        header.skip()
        height, *rest = [lengths[header.number()] for _ in range(header.number())] or [1]
        header.skip_attributes()
        row = _ITEMSIZES[header.number(4)] * math.prod(rest)
        header.number()  # its size again, which overflows for large variables
        variables.append((header.number(header.offset_bytes), height, row))
    in_record = [row for _, height, row in variables if not height]
    record = sum(map(_padded, in_record) if len(in_record) > 1 else in_record)
    places = []
    for offset, height, row in variables:
        count, stride = (height, row) if height else (records, record)
        places.append(Place(offset, stride, offset + (count - 1) * stride + row if count else 0))
    return places


def places_in(path: str, name: str) -> list[Place] | None:
    """Of each variable in turn, if the file is classic. One that is truncated is refused."""
    with open(path, "rb") as file:
        if file.read(4) not in CLASSIC_MAGIC:
            return None
        places = _places(file)
    check_size(path, name, max((place.end for place in places), default=0), "its data")
    return places


class Classic(Strided):
    def __init__(self, path: str, name: str, variable: Variable, place: Place) -> None:
        dtype = variable.dtype.newbyteorder(">")
        strides = (place.stride, dtype.itemsize)
        super().__init__(path, name, place.offset, variable.shape, strides, dtype)
        self.key = variable.key

    def identity(self) -> str:
        self.confirm()
        return digest(self.key, hash_files([self.path]))


def _library() -> Any:
    return messages.require("netCDF4", "netcdf", "a NetCDF file")


class _Undecoded:
    """A variable's stored numbers. Its owner finds its switches as they were."""

    def __init__(self, variable: Any) -> None:
        self.variable, self.shape = variable, variable.shape
        self.dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)

    def __getitem__(self, key: Any) -> Any:
        variable = self.variable
        with LIBRARY_LOCK:
            before = variable.mask, variable.scale, variable.chartostring
            self._switch(False, False, False)
            try:
                return variable[key]
            finally:
                self._switch(*before)

    def _switch(self, mask: bool, scale: bool, strings: bool) -> None:
        self.variable.set_auto_mask(mask)
        self.variable.set_auto_scale(scale)
        self.variable.set_auto_chartostring(strings)


def _attributes(node: Any) -> dict[str, Any]:
    return {key: node.getncattr(key) for key in node.ncattrs()}


def _described(variable: Any) -> Variable:
    stored = _Undecoded(variable)
    key = f"{variable.group().path}/{variable.name}".lstrip("/")
    attributes = _attributes(variable)
    read = partial(stored.__getitem__, ...)
    return Variable(key, variable.shape, stored.dtype, attributes, variable.dimensions, read)


def _variables(group: Any) -> dict[str, Variable]:
    found = {variable.key: variable for variable in map(_described, group.variables.values())}
    for child in group.groups.values():
        found.update(_variables(child))
    return found


def _chunk(variable: Any) -> tuple[int, ...] | None:
    return tuple(chunking) if isinstance(chunking := variable.chunking(), list) else None


@contextmanager
def _reading(path: str, key: str) -> Iterator[Any]:
    with _library().Dataset(path) as file:
        variable = file[key]
        if _chunk(variable):
            variable.set_var_chunk_cache(size=0)
        yield _Undecoded(variable)


def open_netcdf(path: str, name: str, hints: Hints) -> Labelled:
    places = places_in(path, name)
    with LIBRARY_LOCK, _library().Dataset(path) as file:
        variables = _variables(file)
        variable = choose_variable(variables, _attributes(file), name, hints)
        key = variable.key
        source: Source
        if places:
            source = Classic(path, name, variable, places[list(variables).index(key)])
        else:
            reading = partial(_reading, path, key)
            source = InFile(reading, variable, name, _chunk(file[key]), [path], key)
            source.workspace += _OPENING_BYTES
        array = Labelled(source, name, notes={"format": "NetCDF", "name": key})
        array = with_coordinates(array, variable, variables.get)
    decoding = decoding_of(source.dtype, variable.attributes, name, netcdf=True)
    return decoded(array, decoding, as_base=True)


def from_variable(value: Any, name: str) -> Labelled:
    """A variable that the user has open."""
    with LIBRARY_LOCK:
        root = value.group()
        while root.parent is not None:
            root = root.parent
        if not root.isopen():
            raise InputError(
                f"the NetCDF file of {name} is closed. Keep it open, or pass its path."
            )
        variable, path = _described(value), root.filepath()
        path = system.resolved(path) if os.path.isfile(path) else None
        if path and math.prod(value.shape):
            root.sync()
            places_in(path, name)
        source = Locked(_Undecoded(value), name, _chunk(value))
        array = with_coordinates(Labelled(source, name, path=path), variable, _variables(root).get)
    return decoded(array, decoding_of(source.dtype, variable.attributes, name, netcdf=True))
