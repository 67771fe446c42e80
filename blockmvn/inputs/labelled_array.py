"""Results in memory, which bring their labels along when they are inputs again."""

from dataclasses import replace
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.formats.labels import collected
from blockmvn.inputs.alignment import in_other_order
from blockmvn.storage.memory import ArrayTiles
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import SQUARE, TABLE, Labelled, Labels
from blockmvn.tiles.names import Paged
from blockmvn.tiles.source import Held
from blockmvn.tiles.views import Transposed


class LabelledArray(np.ndarray[Any, Any]):
    """A result that keeps its labels for the next call.

    So does what is made from it entry by entry, and its transpose. Its slices have none.
    """

    origin: Labelled | None = None

    @property
    def labels(self) -> list[str] | None:
        labels = self.origin and self.origin.labels
        return list(labels) if labels else None

    def to_xarray(self) -> Any:
        """With its labels, or with the dimensions and coordinates of its grid."""
        return as_xarray(np.asarray(self), self.origin or Labelled(Held(self), ndim=self.ndim))

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False, /) -> Any:
        entrywise = context is not None and context[0].signature is None and not scalar
        operands = context[1][: context[0].nin] if entrywise else ()
        origins = [x.origin for x in operands if isinstance(x, LabelledArray) and x.origin]
        agreed = _agree(origins)
        if array is self:  # changed in place
            return self
        if scalar:
            return np.asarray(array)[()]
        whole = [origin for origin in origins if origin.shape == array.shape and agreed]
        return _like(max(whole, key=lambda x: bool(x.labels), default=None), array)

    def copy(self, *arguments: Any, **keywords: Any) -> Any:
        return _like(self.origin, np.asarray(self).copy(*arguments, **keywords))

    def __deepcopy__(self, memo: Any = None, /) -> Any:
        return self.copy("K")

    __copy__ = __deepcopy__

    def astype(self, *arguments: Any, **keywords: Any) -> Any:
        return _like(self.origin, np.asarray(self).astype(*arguments, **keywords))

    def round(self, *arguments: Any, **keywords: Any) -> Any:
        return _like(self.origin, np.asarray(self).round(*arguments, **keywords))

    def sort(self, *arguments: Any, **keywords: Any) -> None:
        self.origin = None
        super().sort(*arguments, **keywords)

    def partition(self, *arguments: Any, **keywords: Any) -> None:
        self.origin = None
        super().partition(*arguments, **keywords)

    @property
    def T(self) -> Any:
        origin = self.origin
        if origin and origin.ndim == 2:
            dims = origin.dimensions if origin.dimensions == SQUARE else origin.dimensions[::-1]
            source = Transposed(origin.source)
            origin = replace(origin, source=source, rows=origin.cols, cols=origin.rows, dims=dims)
        return _like(origin, np.asarray(self).T)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)  # so that it loads without blockmvn

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _agree(origins: list[Labelled]) -> bool:
    """NumPy pairs entries by position, from the last axis. Other orders of one set are a slip."""
    sides = [(origin.rows, origin.cols)[: origin.ndim][::-1] for origin in origins]
    pairs = [pair for other in sides[1:] for pair in zip(sides[0], other, strict=False)]
    different = [(a, b) for a, b in pairs if a and b and a != b]
    if any(in_other_order(a, b) for a, b in different):
        messages.warn(
            "these results have the same labels in different orders, but NumPy combines them by "
            "position. Put them in one order first."
        )
    return not different


def _like(origin: Labelled | None, values: Any) -> Any:
    """`values`, with the labels of `origin` if they are numbers."""
    values = np.asarray(values)
    if origin is None or values.dtype.kind not in "fc" or origin.shape != values.shape:
        return values
    labelled = values.view(LabelledArray)
    labelled.origin = replace(origin, source=Held(values))  # and not the scratch it came from
    return labelled


def labelled(vector: Array, labels: Labels) -> LabelledArray:
    """A number for each variable."""
    result = vector.view(LabelledArray)
    result.origin = Labelled(Held(vector), rows=labels, ndim=1, dims=("variable", "column"))
    return result


def as_xarray(values: Any, array: Labelled) -> Any:
    xarray = messages.require("xarray", "xarray", "to_xarray")
    dims: tuple[str, ...] = array.dimensions[: array.ndim]
    named = zip(dims, (array.rows, array.cols), strict=False)
    coords: dict[str, Any] = {dim: list(labels) for dim, labels in named if labels}
    if (lattice := array.lattice) and dims == TABLE:
        values, dims = values.reshape((len(values), *lattice.shape)), (dims[0], *lattice.names)
        coords |= dict(zip(lattice.names, lattice.axes, strict=True))
    return xarray.DataArray(values, dims=dims, coords=coords, name="data")


def as_numpy(array: Labelled) -> Any:
    source = array.source
    values = (source.array if isinstance(source, ArrayTiles) else source.block()).reshape(
        array.shape
    )
    rows, cols = (
        collected(side, array.name) if isinstance(side, Paged) and side.borrowed else side
        for side in (array.rows, array.cols)
    )
    array = replace(array, rows=rows, cols=cols)
    knows = (
        array.rows
        or array.cols
        or array.lattice
        or array.stated_precision
        or array.mean is not None
    )
    return _like(array, values) if knows else values


def with_labels(array: Labelled, value: object) -> Labelled:
    """`array`, which was read from `value`, with the labels that an earlier call gave it."""
    origin = value.origin if isinstance(value, LabelledArray) else None
    if origin is None or origin.shape != array.shape:
        return array
    return replace(
        array,
        rows=origin.rows,
        cols=origin.cols,
        dims=origin.dims,
        mean=origin.mean,
        lattice=origin.lattice,
        stated_precision=origin.stated_precision and max(origin.stated_precision, array.precision),
    )
