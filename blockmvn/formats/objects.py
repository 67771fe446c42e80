"""Arrays that are already open in Python. Their libraries are recognized, never imported."""

import mmap
import os
import sys
from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from blockmvn.errors import InputError
from blockmvn.formats.dask_array import from_dask
from blockmvn.formats.labels import labels_from
from blockmvn.formats.npy import raw_array
from blockmvn.formats.sliced import Locked, Sliced, Sparse, Typed, held
from blockmvn.formats.zarr_store import from_zarr_array
from blockmvn.tiles.labelled import Labelled


def _is(value: object, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c) for c in classes))


def from_object(value: Any, name: str) -> Labelled:
    if isinstance(value, zarr.Array):
        return from_zarr_array(value, name)
    if _is(value, "xarray", "DataArray"):
        return _from_xarray(value, name)
    if _is(value, "scipy.sparse", "sparray", "spmatrix"):
        return Labelled(Sparse(value, name), name, ndim=len(value.shape))
    if _is(value, "dask.array", "Array"):
        return from_dask(value, name)
    if isinstance(value, np.memmap) and (mapped := _from_memmap(value, name)):
        return mapped
    if hasattr(value, "shape") and hasattr(value, "__getitem__") and not _is_plain(value):
        return _from_sliceable(value, name)
    try:
        array = np.asarray(value)
        if array.dtype == object and array.ndim:
            array = array.astype(complex if any(map(np.iscomplexobj, array.flat)) else float)
    except (ValueError, TypeError):
        raise InputError(
            f"{name} is not an array of numbers: its rows differ in length, "
            "or it holds other things."
        ) from None
    if array.dtype == object:
        raise InputError(f"{name} must be a path or an array, not {type(value).__name__}.")
    return Labelled(held(array, name), name, ndim=array.ndim)


def _is_plain(value: object) -> bool:
    return isinstance(value, np.ndarray | np.generic) and not isinstance(value, np.ma.MaskedArray)


def _from_sliceable(value: Any, name: str) -> Labelled:
    chunk = value.chunking() if hasattr(value, "chunking") else getattr(value, "chunks", None)
    regular = isinstance(chunk, tuple | list) and all(isinstance(edge, int) for edge in chunk)
    if not isinstance(getattr(value, "dtype", None), np.dtype) or hasattr(value, "scale_factor"):
        value = Typed(value)
    source = Locked(value, name, tuple(chunk) if regular and chunk else None)
    path = getattr(getattr(value, "file", None), "filename", None)
    path = os.path.realpath(path) if isinstance(path, str) else None
    return Labelled(source, name, ndim=len(value.shape), path=path)


def _from_memmap(value: np.memmap[Any, Any], name: str) -> Labelled | None:
    """Mapped pages count as resident, so the file is read instead where it holds the same."""
    root: Any = value
    while isinstance(root.base, np.ndarray):
        root = root.base
    contiguous = value.flags.c_contiguous or value.flags.f_contiguous
    if not (
        isinstance(root.base, mmap.mmap) and contiguous and value.mode != "c" and value.filename
    ):
        return None
    path = os.path.realpath(value.filename)
    if not os.path.isfile(path) or not value.size:
        return None
    offset = root.offset + value.ctypes.data - root.ctypes.data
    source = raw_array(path, name, offset, value.shape, not value.flags.c_contiguous, value.dtype)
    return Labelled(source, name, ndim=value.ndim, path=path)


def _from_xarray(value: Any, name: str) -> Labelled:
    variable = value.variable
    if value.chunks:
        array = from_object(value.data, name)
    else:
        stored = value.encoding.get("chunks") or value.encoding.get("chunksizes")
        chunk = tuple(stored) if stored and len(stored) == value.ndim else None
        # With a repeated dimension xarray cannot slice, but its backing array can.
        distinct = len(set(value.dims)) == value.ndim
        source = Sliced(variable if distinct else value.data, name, chunk)
        array = Labelled(source, name, ndim=value.ndim)
    labels = [
        labels_from(value.coords[d].values) if d in value.coords else None for d in value.dims
    ]
    path = value.encoding.get("source")
    path = os.path.realpath(path) if isinstance(path, str) else None
    return replace(array, rows=labels[0], cols=labels[1] if value.ndim == 2 else None, path=path)
