"""HDF5 files and datasets, which include NetCDF-4 and MATLAB 7.3."""

import importlib.util
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from blockmvn.errors import InputError
from blockmvn.formats.binary import matlab, netcdf
from blockmvn.formats.binary.hdf5_storage import Storage, file_of, library, opened
from blockmvn.formats.decoding import Decoding, decoded, decoding_of, text_of
from blockmvn.formats.hints import Hints
from blockmvn.formats.sliced import LIBRARY_LOCK, InFile, Locked
from blockmvn.formats.uncompressed import RawFile, as_matrix, begins_with
from blockmvn.formats.variables import Variable, choose_variable, with_coordinates
from blockmvn.storage import system
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import Source
from blockmvn.tiles.views import Transposed

MAGIC = b"\x89HDF\r\n\x1a\n"
_RENAMED = "_nc4_non_coord_"
"""NetCDF puts this before a variable that has the name of a dimension which it does not label."""
_OWN_FILTERS = {1, 2, 3, 4, 5, 6, 32000}
"""What h5py decodes without a plugin. netCDF4 brings further ones."""


def is_hdf5(path: str) -> bool:
    """The signature is at the start, or after a user block of 512 bytes or a doubling of that."""
    size, at = os.path.getsize(path), 0
    with open(path, "rb") as file:
        while at < size:
            file.seek(at)
            if file.read(len(MAGIC)) == MAGIC:
                return True
            at = max(512, 2 * at)
    return False


def _is_netcdf(node: Any) -> bool:
    scales = [scale for scale in _scales(node) if scale is not None]
    return "_NCProperties" in node.file.attrs or any("_Netcdf4Dimid" in s.attrs for s in scales)


def _scales(node: Any) -> list[Any]:
    if not isinstance(node, library().Dataset) or "DIMENSION_LIST" not in node.attrs:
        return []
    try:
        scales = [axis[0] if len(axis) else None for axis in node.dims]
    except (KeyError, ValueError, RuntimeError, OSError):  # copied without its scales
        return []
    return [scale if scale is not None and scale.name else None for scale in scales]


def _attributes(node: Any) -> dict[str, Any]:
    found = {}
    for key in set(node.attrs) - {"DIMENSION_LIST", "REFERENCE_LIST"}:
        with suppress(OSError, TypeError):  # of a type that NumPy lacks, so none of ours
            found[key] = node.attrs[key]
    return found


def _described(key: str, node: Any) -> Variable | None:
    """None for what is not an array by itself."""
    if not isinstance(node, library().Dataset):
        return None
    attributes = _attributes(node)
    if text_of(attributes, "NAME").startswith("This is a netCDF dimension but not"):
        return None
    # NetCDF finds coordinates by name, since a group may have its own for a shared dimension.
    by_name = _is_netcdf(node)
    dimensions = [
        None if scale is None else scale.name.rpartition("/")[2] if by_name else scale.name
        for scale in _scales(node)
    ]
    scale = node.is_scale and (not by_name or node.ndim == 1 or node.dtype == "S1")
    read = partial(node.__getitem__, ())
    return Variable(key, node.shape or (), node.dtype, attributes, dimensions, read, scale)


def _find(file: Any, key: str) -> Variable | None:
    return _described(key, file.get(key))


def _nodes(file: Any, pick: str | None) -> dict[str, Any]:
    """Every group and dataset once, by its own path if it has one, and by the name picked."""
    picked = str(pick or "").strip("/")
    node = file.get(picked) if picked else None
    if isinstance(node, library().Dataset) and node.dtype.kind in "fiuc" and not node.is_scale:
        return {picked: node}
    nodes: dict[str, Any] = {}
    file.visititems(lambda key, node: nodes.update({key: node}))
    seen = {file["/"], *nodes.values()}
    groups = [("", file), *((f"{key}/", node) for key, node in nodes.items())]
    for prefix, group in groups:
        for key in group if isinstance(group, library().Group) else ():
            with suppress(KeyError, RuntimeError, OSError):  # a link that leads nowhere
                if prefix + key not in nodes and (node := group[key]) not in seen:
                    seen.add(node)
                    nodes[prefix + key] = node
                    groups.append((f"{prefix}{key}/", node))
    if picked and (node := file.get(picked)) is not None:
        nodes.setdefault(picked, node)
    renamed_last = sorted(nodes, key=lambda key: _RENAMED in key)
    return {key.replace(_RENAMED, ""): nodes[key] for key in renamed_last}


def _variables(nodes: dict[str, Any], is_matlab: bool) -> dict[str, Variable]:
    found = {}
    for key, node in nodes.items():
        # The tables of pandas and the parts of sparse matrices are not matrices by themselves.
        if {"pandas_type", "MATLAB_sparse"} & set(node.parent.attrs):
            continue
        variable = _described(key, node)
        variable = matlab.described(key, node, variable) if is_matlab else variable
        if variable:
            found[key] = variable
    return found


@contextmanager
def _reading(path: str, key: str) -> Iterator[Any]:
    with opened(path) as file:
        yield file[key]


def _offset(dataset: Any, path: str) -> int | None:
    """Where its numbers begin, if they lie in this file as NumPy would hold them."""
    usual = dataset.dtype.kind in "fiuc" and dataset.id.get_type() == library().h5t.py_create(
        dataset.dtype, logical=True
    )
    whole = dataset.id.get_storage_size() == dataset.nbytes and not dataset.is_virtual
    on_disk = dataset.file.driver == "stdio" and file_of(dataset) == system.resolved(path)
    return dataset.id.get_offset() if usual and whole and on_disk else None


def _needs_netcdf4(dataset: Any) -> bool:
    """For its compressors, a table named as its own dimension, or rows that HDF5 does not see.

    A variable may end before its unlimited dimension does, and the rest of it is missing.
    """
    if dataset.is_scale and dataset.ndim > 1:
        return True
    plist = dataset.id.get_create_plist()
    filters = {plist.get_filter(at)[0] for at in range(plist.get_nfilters())}
    return bool(filters - _OWN_FILTERS) or any(
        dataset.file[other].shape[axis] > size
        for scale, size, most in zip(
            _scales(dataset), dataset.shape, dataset.maxshape, strict=False
        )
        if scale is not None and most is None
        for other, axis in [(scale.ref, 0), *scale.attrs.get("REFERENCE_LIST", [])]
    )


def open_hdf5(path: str, name: str, hints: Hints) -> Labelled:
    is_matlab = begins_with(path, b"MATLAB")
    # Stored jobs know a file of this name by the identity that its own library's reader gives.
    named = name.lower().endswith(netcdf.SUFFIXES) and not is_matlab
    if named and not importlib.util.find_spec("h5py"):
        return netcdf.open_netcdf(path, name, hints)
    try:
        return _open(path, name, hints, is_matlab=is_matlab, named=named)
    except BlockingIOError:
        if not named:
            raise
    return netcdf.open_netcdf(path, name, hints)  # which may be the one that is writing it


def _open(path: str, name: str, hints: Hints, *, is_matlab: bool, named: bool) -> Labelled:
    with LIBRARY_LOCK, opened(path) as file:
        nodes = _nodes(file, hints.pick)
        variable = choose_variable(_variables(nodes, is_matlab), _attributes(file), name, hints)
        key, node = variable.key, nodes[variable.key]
        is_netcdf = named or _is_netcdf(node)
        form = "MATLAB 7.3" if is_matlab else "NetCDF" if is_netcdf else "HDF5"
        notes = {"format": form, "name": key}
        if "MATLAB_sparse" in node.attrs:
            return Labelled(matlab.sparse_from(node, variable, name), name, notes=notes)
        shape, storage = as_matrix(node.shape, name), Storage(node, name)
        others = [other for other in storage.files if other != system.resolved(path)]
        source: Source
        if not (is_matlab or named) and (offset := _offset(node, path)) is not None:
            source = RawFile(path, name, offset, shape, node.dtype)
        else:
            inner = key if _RENAMED not in node.name else node.name
            reading = partial(_reading, path, inner)
            source = InFile(reading, node, name, node.chunks, [path, *others], key)
        array = Labelled(Transposed(source) if is_matlab else source, name, notes=notes)
        array = with_coordinates(array, variable, partial(_find, node.file))
        handed_on = is_netcdf and _needs_netcdf4(node)
        decoding = decoding_of(source.dtype, variable.attributes, name, netcdf=is_netcdf)
        marked = _is_marked(node, decoding)
    if handed_on:
        array = netcdf.open_netcdf(path, name, replace(hints, pick=key))
    else:
        array = decoded(array, decoding, as_base=named)
    return replace(array, other_paths=tuple(others), warning=None if marked else storage.warning)


def _is_marked(dataset: Any, decoding: Decoding | None) -> bool:
    """Whether what was never written reads as a missing value, and so needs no warning."""
    if dataset.is_virtual or dataset.dtype.kind not in "fiu":
        return False
    if dataset.id.get_create_plist().get_fill_time() == library().h5d.FILL_TIME_NEVER:
        return False
    fill = np.array([dataset.fillvalue], dataset.dtype)
    return bool(np.isnan(decoding(fill) if decoding else fill)[0])


def from_dataset(dataset: Any, name: str) -> Labelled:
    """A dataset that the user has open."""
    if not dataset.id.valid:
        raise InputError(f"the HDF5 file of {name} is closed. Keep it open, or pass its path.")
    with LIBRARY_LOCK:
        source = Locked(dataset, name, dataset.chunks)
        array = Labelled(source, name, ndim=dataset.ndim)
        if variable := _described((dataset.name or "").lstrip("/"), dataset):
            array = with_coordinates(array, variable, partial(_find, dataset.file))
        decoding = decoding_of(source.dtype, _attributes(dataset), name, netcdf=_is_netcdf(dataset))
        storage = Storage(dataset, name)
        warning = None if _is_marked(dataset, decoding) else storage.warning
    files = tuple(filter(os.path.isfile, storage.files))
    array = replace(array, path=files[0] if files else None, other_paths=files[1:], warning=warning)
    return decoded(array, decoding)
