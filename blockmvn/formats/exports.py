"""Writes Parquet, HDF5 and NetCDF through their own libraries."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.formats.sliced import LIBRARY_LOCK
from blockmvn.tiles.grid import Array, shift, strips
from blockmvn.tiles.labelled import Labelled

PIECE_BYTES = 1200
"""Memory that PyArrow keeps for each column of each row group."""
_INDEX = "__index_level_0__"


def in_blocks(
    labels: Sequence[str], span: slice | None = None
) -> Iterator[tuple[slice, list[str]]]:
    """Labels may be too many to hold as text at once."""
    start, stop, _ = (span or slice(None)).indices(len(labels))
    for some in strips(stop - start, 1, 2**11):
        yield shift(some, start), list(labels[shift(some, start)])


def _arrow_column(arrow: Any, kind: Any, count: int, *buffers: Any) -> Any:
    """Made over the buffers themselves: `pyarrow.array` would copy them, and import pandas."""
    return arrow.Array.from_buffers(kind, count, [None, *map(arrow.py_buffer, buffers)])


def _arrow_text(arrow: Any, labels: list[str]) -> Any:
    encoded = [label.encode() for label in labels]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return _arrow_column(arrow, arrow.string(), len(labels), offsets, b"".join(encoded))


def write_parquet(path: str, array: Labelled, bands: Iterator[tuple[slice, Array]]) -> None:
    """Each band, whose columns must be contiguous, becomes a row group."""
    arrow = messages.require("pyarrow", "parquet", "Parquet")
    parquet = messages.require("pyarrow.parquet", "parquet", "Parquet")
    names = array.cols or [str(at) for at in range(array.source.shape[1])]
    kind = arrow.from_numpy_dtype(array.source.dtype)
    metadata = {"blockmvn_precision": json.dumps(array.precision)}
    if array.rows:  # pandas then takes the names for its index
        column = {
            "name": None,
            "field_name": _INDEX,
            "pandas_type": "unicode",
            "numpy_type": "object",
            "metadata": None,
        }
        metadata["pandas"] = json.dumps(
            {"index_columns": [_INDEX], "columns": [column], "column_indexes": []}
        )
    fields = [(_INDEX, arrow.string())] * bool(array.rows) + [(key, kind) for key in names]
    schema = arrow.schema(fields, metadata)
    # Arrow's own allocator keeps tens of megabytes that it has been given back.
    settings = {"memory_pool": arrow.system_memory_pool(), "data_page_size": 2**18}
    with parquet.ParquetWriter(
        path, schema, use_dictionary=False, write_statistics=False, **settings
    ) as writer:
        for rows, values in bands:
            columns = [_arrow_column(arrow, kind, len(values), column) for column in values.T]
            if array.rows:
                parts = [_arrow_text(arrow, labels) for _, labels in in_blocks(array.rows, rows)]
                columns.insert(0, arrow.chunked_array(parts))
            writer.write_table(arrow.Table.from_arrays(columns, schema=schema))


def write_hdf5(path: str, array: Labelled, bands: Iterator[tuple[slice, Array]]) -> None:
    h5py = messages.require("h5py", "hdf5", "an HDF5 file")
    with h5py.File(path, "w") as file:
        data = file.create_dataset("data", array.shape, array.source.dtype)
        data.attrs["blockmvn_precision"] = array.precision
        for axis, (dim, labels) in enumerate(
            zip(array.dimensions[: array.ndim], (array.rows, array.cols), strict=False)
        ):
            data.dims[axis].label = dim
            if labels:
                scale = file.create_dataset(dim, (len(labels),), h5py.string_dtype())
                for span, some in in_blocks(labels):
                    scale[span] = np.array(some, object)
                scale.make_scale(dim)
                data.dims[axis].attach_scale(scale)
        for rows, values in bands:
            data[rows] = values.reshape(-1, *array.shape[1:])


def write_netcdf(path: str, array: Labelled, bands: Iterator[tuple[slice, Array]]) -> None:
    dims = array.dimensions[: array.ndim]
    netcdf = messages.require("netCDF4", "netcdf", "a NetCDF file")
    with LIBRARY_LOCK, netcdf.Dataset(path, "w") as file:
        for dim, size, labels in zip(dims, array.shape, (array.rows, array.cols), strict=False):
            file.createDimension(dim, size)
            if labels:
                coordinate = file.createVariable(dim, str, (dim,))
                for span, some in in_blocks(labels):
                    coordinate[span] = np.array(some, object)
        data = file.createVariable("data", array.source.dtype, dims, fill_value=False)
        data.blockmvn_precision = array.precision
        for rows, values in bands:
            data[rows] = values.reshape(-1, *array.shape[1:])
