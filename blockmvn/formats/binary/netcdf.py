"""NetCDF files and variables, through netCDF4."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.formats.binary.netcdf_classic import Classic, places_in
from blockmvn.formats.choice import Hints
from blockmvn.formats.decoding import decoded, decoding_of
from blockmvn.formats.sliced import LIBRARY_LOCK, InFile, Locked
from blockmvn.formats.variables import Variable, choose_variable, with_coordinates
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import Source

SUFFIXES = (".nc", ".nc4", ".cdf")
_OPENING_BYTES = 2**23
"""The library reads the first 4 MiB of a file, twice over, whenever it opens one."""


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
        path = os.path.realpath(path) if os.path.isfile(path) else None
        if path and math.prod(value.shape):
            root.sync()
            places_in(path, name)
        source = Locked(_Undecoded(value), name, _chunk(value))
        array = with_coordinates(Labelled(source, name, path=path), variable, _variables(root).get)
    return decoded(array, decoding_of(source.dtype, variable.attributes, name, netcdf=True))
