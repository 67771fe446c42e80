"""A matrix that is read when it is asked for."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar, Unpack

import numpy as np

from blockmvn import messages
from blockmvn.calls.call import Call, Work, current_call, public_call
from blockmvn.calls.request import Request
from blockmvn.calls.stored_factor import with_mean
from blockmvn.engine.budget import Workload
from blockmvn.engine.job import Job
from blockmvn.engine.options import Options, RunOptions
from blockmvn.errors import InputError
from blockmvn.inputs import slicing
from blockmvn.inputs.arrays import Opened
from blockmvn.inputs.labelled_array import as_numpy
from blockmvn.storage.locations import Location
from blockmvn.storage.result import Result
from blockmvn.tiles.grid import Array, Grid, strips
from blockmvn.tiles.labelled import SQUARE, Labelled, Labels
from blockmvn.tiles.source import DType, Source
from blockmvn.tiles.step import copy

Delivered = TypeVar("Delivered", bound="Array | Matrix", covariant=True)


class Matrix(Opened):
    """A matrix or vector on disk, in memory or computed on demand.

    Get one from `open`, `kernel` and the like, or from a call with `out`. It takes NumPy's
    indexing, and labels in place of positions. A slice, like `np.asarray`, is a NumPy array: it is
    read whole whatever `memory` says, and is refused only if the machine cannot hold it.

    Examples
    --------
    >>> import blockmvn as bm
    >>> sigma = bm.toeplitz([3, 2, 1])
    >>> sigma.shape, sigma[1:, 0].tolist()
    ((3, 3), [2.0, 1.0])
    """

    def __init__(self, array: Labelled, options: Options | None = None) -> None:
        self._array, self._options = array, options or Options()

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and columns, or for a vector its length alone."""
        return self._array.shape

    @property
    def ndim(self) -> int:
        """2, or 1 for a vector."""
        return self._array.ndim

    @property
    def dtype(self) -> DType:
        """The NumPy dtype of a slice."""
        return self._array.source.dtype

    @property
    def labels(self) -> list[str] | None:
        """The names of the variables as text, or None if they have none."""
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
        """The matrix as a lazy Dask array.

        Returns
        -------
        dask.array.Array
            In the source's own chunks, or else in chunks of 2,048 a side.

        Raises
        ------
        BlockMVNError
            Not here, but when the array is computed, if a stored chunk is lost or damaged.

        Examples
        --------
        >>> import blockmvn as bm
        >>> float(bm.toeplitz([2, 1]).to_dask().sum().compute())
        6.0
        """
        from dask.array.core import from_array  # imports pandas, which takes a second

        chunks = (self._array.source.chunk or (2048, 2048))[: self.ndim]
        meta = np.empty((0,) * self.ndim, self.dtype)
        reader = Matrix(self._array)  # without the options, whose client cannot be pickled
        return from_array(reader, chunks, name=False, meta=meta)  # type: ignore[no-untyped-call,unused-ignore]

    def to_xarray(self) -> Any:
        """The matrix as a lazy xarray array.

        Returns
        -------
        xarray.DataArray
            Named "data" and backed by `to_dask`, with any labels as coordinates.

        Raises
        ------
        BlockMVNError
            If xarray is not installed.

        Examples
        --------
        >>> import blockmvn as bm
        >>> array = bm.toeplitz([2, 1]).to_xarray()
        >>> array.dims, array.values.tolist()
        (('variable', 'variable_2'), [[2.0, 1.0], [1.0, 2.0]])
        """
        xarray = messages.require("xarray", "xarray", "to_xarray")
        array = self._array
        dims = array.dimensions[: self.ndim]
        named = zip(dims, (array.rows, array.cols), strict=False)
        coords = {dim: list(labels) for dim, labels in named if labels}
        return xarray.DataArray(self.to_dask(), dims=dims, coords=coords, name="data")

    @public_call
    def save(self, out: Location, **options: Unpack[RunOptions]) -> "Matrix":
        """Write the matrix to a file or a store, a tile at a time.

        Parameters
        ----------
        out : path or URL
            The suffix picks the format: .npy, .csv, .tsv, .txt (the last three also with .gz),
            .parquet, .nc, .h5 or .hdf5. Any other gives Zarr.
        **options
            `memory`, `workers`, `tile`, `scheduler`, `scratch`, `progress` and `overwrite`: see
            "Run options" in docs/reference.md.

        Returns
        -------
        Matrix
            The copy at `out`. Float32 and complex numbers keep their dtype; all others are float64.

        Raises
        ------
        BlockMVNError
            If the matrix is empty, if it is complex and the format is not, or if `out` holds
            something else and `overwrite` is not set.

        Examples
        --------
        >>> import blockmvn as bm
        >>> saved = bm.toeplitz([2, 1]).save("sigma.npy")
        >>> bm.open("sigma.npy")[:].tolist()
        [[2.0, 1.0], [1.0, 2.0]]
        """
        return Matrix(_saved(self._array, current_call()))


def _saved(array: Labelled, call: Call) -> Labelled:
    (height, width), source = array.source.shape, array.source
    if not height * width:
        raise InputError(f"{array.name} is empty, so there is nothing to save.")
    if call.out is None:
        raise InputError("save needs a path to write to.")
    square = array.dimensions == SQUARE and height == width
    dtype = source.dtype if source.dtype.kind == "c" or source.dtype == "f4" else np.dtype("f8")
    precision = array.stated_precision if dtype == source.dtype else array.precision

    def work(job: Job) -> Result:
        grid = Grid.square(width, job.tile) if square else Grid.table(height, width, job.tile)
        target = job.result(grid, dtype, vector=array.ndim == 1)
        job.run(copy("write", job.admit(source, grid), target))
        saved = replace(array, source=target, stated_precision=precision)
        if square and not (array.rows and array.cols):
            saved = replace(saved, rows=array.labels, cols=array.labels)
        return Result("matrix", with_mean(job, {"data": saved}, array.mean))

    workload = Workload(width, [source], itemsize=dtype.itemsize, rows=height)
    return call.perform(Request("save", workload, {"matrix": array}), work).arrays["data"]


def as_square(source: Source, labels: Labels | None, *name: str, **facts: Any) -> Labelled:
    """A matrix with the same variables along both sides."""
    return Labelled(source, *name, rows=labels, cols=labels, dims=SQUARE, **facts)


def returned(array: Labelled) -> Any:
    """A Matrix if the current call's result went to `out`, else a NumPy array."""
    call = current_call()
    return as_numpy(array) if call.out is None else Matrix(array, replace(call.options, tile=None))


def deliver(request: Request, work: Work) -> Any:
    """Perform the current call, whose result is one array."""
    return returned(current_call().perform(request, work).arrays["data"])
