"""Writes an array to a file in the format that its suffix names."""

import gzip
import importlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.lib import format as npy_format
from tqdm import tqdm

from blockmvn import messages
from blockmvn.errors import BudgetError, InputError
from blockmvn.formats import exports
from blockmvn.formats.cells import FORMULA
from blockmvn.tiles.grid import Array, Axis, length, strips
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import Source

Bands = Iterator[tuple[slice, Array]]
"""Rows and their values, which last only until the next band is asked for."""


def _bands(source: Source, axis: Iterable[slice], most_rows: int) -> Bands:
    height, width = source.shape
    buffer = np.empty((min(most_rows, height), width), source.dtype)
    for rows in axis:
        values = buffer[: length(rows)]
        if values.size:
            source.read(rows, slice(0, width), values)
        yield rows, values


def _write_npy(path: str, array: Labelled, bands: Bands) -> None:
    header = {"descr": array.source.dtype.str, "fortran_order": False, "shape": array.shape}
    with open(path, "wb") as file:
        npy_format.write_array_header_1_0(file, header)
        for _, values in bands:
            file.write(values.reshape(-1).view("u1").data)


def _quoted(label: str) -> str:
    return '"' + ("'" if FORMULA.match(label) else "") + label.replace('"', '""') + '"'


def _write_text(
    path: str, array: Labelled, bands: Bands, *, mark: str, zipped: bool = False
) -> None:
    names = array.cols or (("value",) if array.rows and array.source.shape[1] == 1 else None)
    names = names or (array.rows and tuple(str(at) for at in range(array.source.shape[1])))
    opener: Any = partial(gzip.open, compresslevel=3) if zipped else open
    with opener(path, "wt", encoding="utf-8", newline="") as file:
        if names:
            file.write(mark.join(['""'] * bool(array.rows) + [_quoted(x) for x in names]) + "\n")
        for rows, values in bands:
            for band in strips(len(values), values.shape[1], 2**13):
                for at, row in enumerate(values[band].tolist(), rows.start + band.start):
                    label = [_quoted(array.rows[at])] if array.rows else []
                    file.write(mark.join([*label, *map(repr, row)]) + "\n")


@dataclass(frozen=True)
class Writer:
    suffix: str
    write: Callable[[str, Labelled, Bands], None]
    library: tuple[str, str] | None = None
    """The module that it needs, and the extra that has it."""
    takes_complex: bool = False
    entry_bytes: int = 8

    def load(self, *, is_complex: bool) -> None:
        """Refuse now what could not be written at the end."""
        if is_complex and not self.takes_complex:
            raise InputError(
                f"{self.suffix} files cannot hold complex numbers. Use .zarr, .npy or .h5."
            )
        if self.library:
            messages.require(*self.library, f"writing {self.suffix}")
        if self.suffix == ".parquet":
            importlib.import_module("pyarrow.parquet")

    def band(self, shape: tuple[int, int], itemsize: int, room: int) -> int:
        """How many rows to hold at a time, with as much again left for reading and encoding."""
        (height, width), columnar = shape, self.suffix == ".parquet"
        row = max(1, width) * itemsize * (5 if columnar else 2)
        rows = max(1, min(room, 2**28) // row)
        if columnar and (kept := exports.PIECE_BYTES * width * (4 + height // rows)) > room // 2:
            raise BudgetError(
                f"Parquet needs about {messages.size(2 * kept)} of `memory` to index {width:,} "
                "columns written in such small parts. Raise `memory`, or write Zarr, HDF5 or .npy."
            )
        return rows

    def save(self, path: str, array: Labelled, room: int, progress: bool) -> None:
        source = array.source
        rows = self.band(source.shape, source.dtype.itemsize, room)
        if source.chunk and rows > source.chunk[0]:
            rows -= rows % source.chunk[0]
        axis = Axis.regular(source.shape[0], rows)
        shown = tqdm(axis, "export    ", len(axis), disable=not progress or len(axis) < 2)
        self.write(path, array, _bands(source, shown, rows))


_WRITERS = [
    Writer(".npy", _write_npy, takes_complex=True),
    *(
        Writer(
            suffix + zipped, partial(_write_text, mark=mark, zipped=bool(zipped)), entry_bytes=20
        )
        for suffix, mark in ((".csv", ","), (".tsv", "\t"), (".txt", "\t"))
        for zipped in ("", ".gz")
    ),
    Writer(".parquet", exports.write_parquet, ("pyarrow", "parquet")),
    *(Writer(suffix, exports.write_hdf5, ("h5py", "hdf5"), True) for suffix in (".h5", ".hdf5")),
    Writer(".nc", exports.write_netcdf, ("netCDF4", "netcdf")),
]
_READ_ONLY = (
    ".npz",
    ".mat",
    ".fits",
    ".xlsx",
    ".xls",
    ".mtx",
    ".bin",
    ".gz",
    ".zip",
    ".json",
    ".png",
    ".svg",
)


def writer_for(name: str) -> Writer | None:
    """None means Zarr."""
    name = name.lower().rstrip("/")
    if name.endswith(_READ_ONLY) and not any(name.endswith(writer.suffix) for writer in _WRITERS):
        raise InputError(
            f"results cannot be written as {name.rpartition('.')[2]}. Use .zarr, .npy, .csv, "
            ".parquet, .h5 or .nc."
        )
    return next((writer for writer in _WRITERS if name.endswith(writer.suffix)), None)
