"""Writes Parquet, HDF5 and NetCDF through their own libraries."""

import json
from collections.abc import Iterator

import numpy as np

from blockmvn import messages
from blockmvn.formats.sliced import LIBRARY_LOCK
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import Labelled

PIECE_BYTES = 1200
"""Memory that PyArrow keeps for each column of each row group."""
_INDEX = "__index_level_0__"


def write_parquet(path: str, array: Labelled, bands: Iterator[tuple[slice, Array]]) -> None:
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
    with parquet.ParquetWriter(
        path, schema, use_dictionary=False, write_statistics=False
    ) as writer:
        for rows, values in bands:
            labels = [arrow.array(array.rows[rows])] if array.rows else []
            writer.write_table(
                arrow.Table.from_arrays([*labels, *map(arrow.array, values.T)], schema=schema)
            )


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
                scale = file.create_dataset(
                    dim, data=np.array(labels, object), dtype=h5py.string_dtype()
                )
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
                file.createVariable(dim, str, (dim,))[:] = np.array(labels, object)
        data = file.createVariable("data", array.source.dtype, dims, fill_value=False)
        data.blockmvn_precision = array.precision
        for rows, values in bands:
            data[rows] = values.reshape(-1, *array.shape[1:])
