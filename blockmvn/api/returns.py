"""What a call gives back: a Matrix if the result went to `out`, else a NumPy array."""

from dataclasses import replace
from typing import Any

import numpy as np

from blockmvn.api.matrix import Matrix
from blockmvn.engine.options import Options
from blockmvn.storage.locations import Location
from blockmvn.storage.memory import ArrayTiles
from blockmvn.tiles.held import Held
from blockmvn.tiles.labelled import Labelled


class LabelledArray(np.ndarray[Any, Any]):
    """A result that keeps its labels for the next call. Nothing made from it has them."""

    origin: Labelled | None = None

    @property
    def labels(self) -> list[str] | None:
        labels = self.origin and self.origin.labels
        return list(labels) if labels else None

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False, /) -> Any:
        if array is self:  # changed in place
            return self
        return np.asarray(array)[()] if scalar else np.asarray(array)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)  # so that it loads without blockmvn

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def returned(array: Labelled, out: Location | None, options: Options) -> Any:
    if out is not None:
        return Matrix(array, replace(options, tile=None))
    source = array.source
    values = (source.array if isinstance(source, ArrayTiles) else source.block()).reshape(
        array.shape
    )
    if not (array.rows or array.cols or array.stated_precision):
        return values
    labelled = values.view(LabelledArray)
    labelled.origin = replace(array, source=Held(values))  # and not the scratch it came from
    return labelled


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
        stated_precision=origin.stated_precision,
    )
