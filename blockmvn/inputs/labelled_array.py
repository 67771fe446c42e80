"""Results in memory, which bring their labels along when they are inputs again."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.formats.labels import collected, labels_from
from blockmvn.inputs.alignment import in_other_order, matching
from blockmvn.inputs.conversions import as_pandas, as_xarray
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

    @property
    def attrs(self) -> Mapping[str, Any]:
        """What the call found, such as its `seed`."""
        return dict(self.origin.notes) if self.origin else {}

    def _known(self) -> Labelled:
        if self.ndim not in (1, 2):
            raise InputError(f"this array has {self.ndim} dimensions, and so no labels any more.")
        return self.origin or Labelled(Held(np.asarray(self)), ndim=self.ndim)

    def to_pandas(self) -> Any:
        """A DataFrame or a Series with its labels, over the same memory."""
        return as_pandas(np.asarray(self), self._known())

    def to_xarray(self) -> Any:
        """With its labels and its points, or with the dimensions and coordinates of its grid."""
        return as_xarray(np.asarray(self), self._known())

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __matmul__(self, other: Any) -> Any:
        """Matches the rows of a labelled right side by name, where they are in another order."""
        origin = self.origin
        ours = origin and (origin.rows if origin.ndim == 1 else origin.cols)
        values = np.asarray(self)
        if ours and (theirs := _rows_of(other)) != ours and in_other_order(theirs, ours):
            values = values.take(matching(ours, theirs, "the left side", "the right"), axis=-1)  # type: ignore[arg-type]
        return values @ other

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False, /) -> Any:
        entrywise = context is not None and context[0].signature is None and not scalar
        operands = context[1][: context[0].nin] if entrywise else ()
        origins = [x.origin for x in operands if isinstance(x, LabelledArray) and x.origin]
        agreed = agree(origins)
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


def known_of(value: Any) -> Labelled | None:
    """What a result in memory or a Matrix knows about itself."""
    known = value.origin if isinstance(value, LabelledArray) else getattr(value, "_array", None)
    return known if isinstance(known, Labelled) else None


def _rows_of(value: Any) -> Labels | None:
    if hasattr(value, "iloc"):
        return labels_from(value.index)
    return known.rows if (known := known_of(value)) else None


def agree(origins: list[Labelled]) -> bool:
    """NumPy pairs entries by position, from the last axis. Other orders of one set are a slip."""
    sides = [(origin.rows, origin.cols)[: origin.ndim][::-1] for origin in origins]
    pairs = [pair for other in sides[1:] for pair in zip(sides[0], other, strict=False)]
    different = [(a, b) for a, b in pairs if a and b and a != b]
    if any(in_other_order(a, b) for a, b in different):
        messages.warn(
            "these results have the same labels in different orders, but NumPy combines them by "
            "position. Put them in one order first, or for two covariances use `open` on both."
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


def drawn(x: Array, facts: Mapping[str, Any]) -> LabelledArray:
    """Samples without labels."""
    result = x.view(LabelledArray)
    result.origin = Labelled(Held(x), dims=TABLE, notes=facts)
    return result


def as_numpy(array: Labelled, facts: Mapping[str, Any]) -> Any:
    source = array.source
    values = (source.array if isinstance(source, ArrayTiles) else source.block()).reshape(
        array.shape
    )
    rows, cols = (
        collected(side, array.name) if isinstance(side, Paged) and side.borrowed else side
        for side in (array.rows, array.cols)
    )
    array = replace(array, rows=rows, cols=cols, notes=facts)
    knows = (
        array.rows
        or array.cols
        or array.lattice
        or array.places
        or facts.keys() & {"seed", "shrinkage"}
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
        places=origin.places,
        notes={key: origin.notes[key] for key in ("distribution", "df") if key in origin.notes},
        stated_precision=origin.stated_precision and max(origin.stated_precision, array.precision),
    )
