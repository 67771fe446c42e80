"""NetCDF files, classic and version 4."""

import os
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.formats.choice import Hints, choose
from blockmvn.formats.labels import labels_from
from blockmvn.formats.sliced import LIBRARY_LOCK, InFile, Typed
from blockmvn.tiles.labelled import Labelled, Labels

MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def _library() -> Any:
    return messages.require("netCDF4", "netcdf", "a NetCDF file")


def _variables(group: Any, prefix: str = "") -> dict[str, Any]:
    found = {prefix + key: variable for key, variable in group.variables.items()}
    for key, child in group.groups.items():
        found.update(_variables(child, f"{prefix}{key}/"))
    return found


def _labels(variable: Any, axis: int) -> Labels | None:
    coordinate = (
        variable.group().variables.get(variable.dimensions[axis]) if axis < variable.ndim else None
    )
    if (
        coordinate is None
        or coordinate is variable
        or coordinate.shape[:1] != (variable.shape[axis],)
    ):
        return None
    values = coordinate[:]
    return labels_from(_library().chartostring(values) if values.ndim == 2 else values)


def open_netcdf(path: str, name: str, hints: Hints) -> Labelled:
    with LIBRARY_LOCK:
        file = _library().Dataset(path)
        variables = _variables(file)
        # The library reads the missing end of a classic file as zeros.
        needed = sum(v.size * np.dtype(v.dtype).itemsize for v in variables.values())
        if file.data_model.startswith("NETCDF3") and (
            size := os.path.getsize(path)
        ) < needed + 60 * len(variables):
            raise InputError(
                f"{name} is truncated: it has {size:,} bytes, but its data alone needs "
                f"{needed:,}. Copy it again."
            )
        shapes = {
            k: v.shape for k, v in variables.items() if getattr(v.dtype, "kind", "") in tuple("fiu")
        }
        key = choose(
            shapes,
            hints.pick,
            name,
            [k for k, v in variables.items() if v.dimensions == (v.name,)],
            hints.vector,
        )
        variable = variables[key]
        chunk = tuple(chunking) if isinstance(chunking := variable.chunking(), list) else None
        if chunk:
            variable.set_var_chunk_cache(size=0)
        source = InFile(Typed(variable), name, chunk, path, key)
        precision = getattr(variable, "blockmvn_precision", None)
        notes = {"format": "NetCDF", "name": key}
        precision = None if precision is None else float(precision)
        return Labelled(
            source,
            name,
            rows=_labels(variable, 0),
            cols=_labels(variable, 1),
            ndim=variable.ndim,
            stated_precision=precision,
            notes=notes,
        )
