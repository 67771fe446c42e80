"""The files and stores that a lazy object reads from, found without knowing its library.

Whatever such an object needs in order to read is in the state that it would be pickled with: a
path, a store or an open handle. So that state is searched, through Dask graphs and closures alike.
Caches and connections that objects share are left out of it, and so are not mistaken for inputs.
"""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import PurePath
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from blockmvn.errors import InputError
from blockmvn.futures import is_future
from blockmvn.storage.locations import folder_at
from blockmvn.storage.system import slashed
from blockmvn.tiles.labelled import Labelled

_MOST_OBJECTS = 5_000_000
"""Ends the search of an object that makes up new parts for ever: chosen, as fewer would miss files
in a large Dask graph."""
_ATOMS = (int, float, complex, bytes, slice, range, np.generic, np.dtype, type, ModuleType)
_IN_MEMORY = ("pandas", "polars", "pyarrow", "torch")
"""Their objects read no file, and some copy all their data to give their state."""


@dataclass
class Origins:
    opened: set[str] = field(default_factory=set)
    """The absolute paths and URLs of handles and Zarr arrays, which are read for certain."""
    named: set[str] = field(default_factory=set)
    """Those in plain text, such as the argument of a delayed call."""
    futures: dict[Any, Any] = field(default_factory=dict)
    """What a cluster holds of it, by key."""


def _path_of(store: Any) -> str:
    if hasattr(store, "fs"):  # of fsspec
        return str(store.fs.unstrip_protocol(store.path))
    if hasattr(store, "_store"):  # a wrapper of Zarr's
        return _path_of(store._store)
    return str(os.fspath(store.root if hasattr(store, "root") else store.path))


_HANDLES: dict[str, Callable[[Any], Any]] = {
    "filename": lambda handle: handle.filename,  # a memory map, or a file of h5py's or SciPy's
    "file": lambda handle: handle.file.filename,  # a dataset in one
    "filepath": lambda handle: handle.filepath(),  # netCDF4
    "group": lambda handle: handle.group().filepath(),
    "fs": _path_of,
    "fileno": lambda handle: handle.name,
}
"""Handles of compiled libraries have no state to search, but they tell their file."""


def _file_of(thing: Any) -> str | None:
    asking: Iterable[Callable[[Any], Any]] = [lambda node: f"{_path_of(node.store)}/{node.path}"]
    zarr = sys.modules.get("zarr")
    if not (zarr and isinstance(thing, zarr.Array | zarr.AsyncArray)):
        own = getattr(thing, "__dict__", ())
        asking = (ask for key, ask in _HANDLES.items() if key in own or hasattr(type(thing), key))
    for ask in asking:
        with suppress(Exception):  # a closed handle, or another meaning of the same word
            return os.fsdecode(ask(thing))
    return None


def _parts(thing: Any) -> Iterator[Any]:
    if isinstance(thing, np.ndarray):
        yield thing.base
    elif isinstance(thing, dict):
        yield from thing.values()
    elif isinstance(thing, list | tuple | set | frozenset):
        yield from thing
    elif isinstance(thing, MethodType):
        yield from (thing.__self__, thing.__func__)
    elif isinstance(thing, FunctionType):
        code = thing.__code__
        if thing.__module__ == "__main__" or "<" in thing.__qualname__:  # not a library's
            yield [constant for constant in code.co_consts if constant is not thing.__doc__]
            yield [thing.__globals__.get(name) for name in code.co_names]
        yield from (thing.__defaults__, thing.__kwdefaults__)
        yield [cell.cell_contents for cell in thing.__closure__ or ()]
    elif any("__reduce__" in vars(kind) for kind in type(thing).__mro__[:-1]):
        yield thing.__reduce__()[1:]
    else:
        yield thing.__getstate__()


def origins(value: object) -> Origins:
    opened: set[str] = set()
    named, futures = set(), {}
    seen: dict[int, object] = {}  # holds them too, so that no id is used twice
    waiting: list[tuple[Any, bool]] = [(value, False)]
    while waiting and len(seen) < _MOST_OBJECTS:
        thing, foreign = waiting.pop()
        if isinstance(thing, str | PurePath):
            text = str(thing)
            if foreign and (isinstance(thing, PurePath) or "." in text or "/" in slashed(text)):
                named.add(text)  # a bare word is a key or a label
        elif is_future(thing):
            futures[thing.key] = thing
        elif thing is not None and not isinstance(thing, _ATOMS) and id(thing) not in seen:
            seen[id(thing)] = thing
            # Our own objects state their paths. Other text in them is for messages.
            package = str(type(thing).__module__).partition(".")[0]
            if package in _IN_MEMORY:
                continue
            foreign = foreign if package in ("builtins", "functools") else package != "blockmvn"
            with suppress(Exception):  # asking for an object's state runs its own code
                if isinstance(thing, Labelled):
                    opened.update(thing.paths)
                if foreign and (path := _file_of(thing)):
                    opened.add(path)
                else:
                    waiting.extend((part, foreign) for part in _parts(thing))
    return Origins(_existing(opened), _existing(named), futures)


def _existing(texts: Iterable[str]) -> set[str]:
    """URLs count without being asked for."""
    paths = set()
    for text in texts:
        with suppress(InputError, ValueError):
            if "://" in text or os.path.exists(os.path.expanduser(text)):
                paths.add(folder_at(text).path)
    return paths
