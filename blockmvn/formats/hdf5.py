"""HDF5 files, which include MATLAB's version 7.3."""

from typing import Any

from blockmvn import messages
from blockmvn.formats.choice import Hints, choose
from blockmvn.formats.labels import labels_from
from blockmvn.formats.raw import RawFile, as_matrix
from blockmvn.formats.sliced import InFile
from blockmvn.tiles.labelled import Labelled, Labels
from blockmvn.tiles.source import Source
from blockmvn.tiles.views import Transposed

MAGIC = b"\x89HDF\r\n\x1a\n"


def _library() -> Any:
    return messages.require("h5py", "hdf5", "an HDF5 or MATLAB 7.3 file")


def _labels(dataset: Any, axis: int) -> Labels | None:
    scales: Any = dataset.dims[axis] if axis < dataset.ndim else []
    return (
        labels_from(scales[0][:])
        if len(scales) and scales[0].shape == dataset.shape[axis : axis + 1]
        else None
    )


def open_hdf5(path: str, name: str, hints: Hints) -> Labelled:
    h5py = _library()
    file, datasets = h5py.File(path, "r"), {}
    with open(path, "rb") as raw:
        matlab = raw.read(6) == b"MATLAB"

    def visit(key: str, node: Any) -> None:
        numeric = isinstance(node, h5py.Dataset) and node.dtype.kind in "fiuc" and node.shape
        hidden = key.startswith("#") or node.attrs.get("MATLAB_class") == b"char"
        # The tables of pandas and the parts of sparse matrices are not matrices by themselves.
        part = {"pandas_type", "MATLAB_sparse"} & set(node.parent.attrs)
        if numeric and not (hidden or part):
            datasets[key] = node

    file.visititems(visit)
    shapes = {key: node.shape[:: -1 if matlab else 1] for key, node in datasets.items()}
    key = choose(
        shapes,
        hints.pick,
        name,
        [key for key, node in datasets.items() if node.is_scale],
        hints.vector,
    )
    dataset = datasets[key]
    shape, offset = as_matrix(dataset.shape, name), dataset.id.get_offset()
    direct = offset is not None and not matlab and dataset.id.get_storage_size() == dataset.nbytes
    source: Source = (
        RawFile(path, name, offset, shape, dataset.dtype)
        if direct
        else InFile(dataset, name, dataset.chunks, path, key)
    )
    rows = _labels(dataset, 0)
    cols = _labels(dataset, 1)
    precision = dataset.attrs.get("blockmvn_precision")
    notes = {"format": "MATLAB 7.3" if matlab else "HDF5", "name": key}
    ndim = dataset.ndim
    if direct:
        file.close()
    precision = None if precision is None else float(precision)
    return Labelled(
        Transposed(source) if matlab else source,
        name,
        rows=rows,
        cols=cols,
        ndim=ndim,
        stated_precision=precision,
        notes=notes,
    )
