"""A matrix that is read when it is asked for."""

from collections.abc import Iterator, Mapping
from typing import Any, Unpack

import numpy as np

from blockmvn import messages
from blockmvn.api import delivery
from blockmvn.engine.options import Options, RunOptions
from blockmvn.inputs import slicing
from blockmvn.storage.locations import Location
from blockmvn.tiles.grid import Array, strips
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import DType


class Matrix:
    """A matrix or vector on disk, in memory or computed on demand. Slices are NumPy arrays."""

    def __init__(self, array: Labelled, options: Options | None = None) -> None:
        self._array, self._options = array, options or Options()

    @property
    def shape(self) -> tuple[int, ...]:
        return self._array.shape

    @property
    def ndim(self) -> int:
        return self._array.ndim

    @property
    def dtype(self) -> DType:
        return self._array.source.dtype

    @property
    def labels(self) -> list[str] | None:
        """The names of the variables, if they have any."""
        return list(labels) if (labels := self._array.labels) else None

    @property
    def attrs(self) -> Mapping[str, Any]:
        """How the file was understood, and what a result recorded, such as its `seed`."""
        return dict(self._array.notes)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        source = self._array.source
        for band in strips(*source.shape, entries=2**22):
            yield from self[band]

    def __getitem__(self, key: Any) -> Any:
        return slicing.select(self._array, key)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a Matrix becomes a NumPy array only by copying")
        return np.asarray(self[...], dtype=dtype)

    def __repr__(self) -> str:
        array = self._array
        labels = f", labels {messages.listing(array.labels, 3)}" if array.labels else ""
        shape = " × ".join(f"{size:,}" for size in self.shape)
        return f"<blockmvn.Matrix {shape} {self.dtype}, {messages.printable(array.name)}{labels}>"

    def to_dask(self) -> Any:
        """A lazy Dask array. Its chunks are checked as they are read."""
        from dask.array.core import from_array  # imports pandas, which takes a second

        chunks = (self._array.source.chunk or (2048, 2048))[: self.ndim]
        meta = np.empty((0,) * self.ndim, self.dtype)
        reader = Matrix(self._array)  # without the options, whose client cannot be pickled
        return from_array(reader, chunks, name=False, meta=meta)  # type: ignore[no-untyped-call,unused-ignore]

    def to_xarray(self) -> Any:
        """A lazy `xarray.DataArray`, with the labels as coordinates."""
        xarray = messages.require("xarray", "xarray", "to_xarray")
        array = self._array
        dims = array.dimensions[: self.ndim]
        named = zip(dims, (array.rows, array.cols), strict=False)
        coords = {dim: list(labels) for dim, labels in named if labels}
        return xarray.DataArray(self.to_dask(), dims=dims, coords=coords, name="data")

    def save(self, out: Location, **options: Unpack[RunOptions]) -> "Matrix":
        """Write the matrix to `out`, whose suffix picks the format, and return it from there."""
        return Matrix(delivery.save(self._array, out, self._options.updated(options)))
