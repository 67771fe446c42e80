"""Data frames and series: those of pandas, and through narwhals those of Polars and Arrow."""

import importlib
from dataclasses import replace
from typing import Any

import numpy as np

from blockmvn.errors import InputError
from blockmvn.formats.hints import Hints
from blockmvn.formats.labels import labels_from, text_of
from blockmvn.formats.roles import Columnar, Items
from blockmvn.formats.sliced import Sliced, held
from blockmvn.tiles.labelled import TABLE, Labelled
from blockmvn.tiles.names import Labels
from blockmvn.tiles.source import Source

_SINGLE = 2.0**-24
"""The relative rounding of float32, which has 24 bits."""
_COPIED = 2**16
"""A frame of up to so many entries is copied whole: chosen, as slices of pandas are slow."""


class _Mixed(Sliced):
    """Columns that differ in type or in place, which `to_numpy` would copy whole."""

    def __init__(self, frame: Any, columns: list[int], name: str) -> None:
        self.array, self.columns, self.name = frame, columns, name
        self.shape, self.dtype, self.ndim = (len(frame), len(columns)), np.dtype(np.float64), 2

    def cut(self, rows: slice, cols: slice) -> Any:
        part = self.array.iloc[rows].iloc[:, self.columns[cols]]
        return part.to_numpy(np.float64, na_value=np.nan)


class _Pandas(Columnar):
    def __init__(self, frame: Any, name: str) -> None:
        self.frame, self.name, self.n, self.dtypes = frame, name, len(frame), list(frame.dtypes)
        self.labelled = labels_from(frame.columns) is not None
        self.names = [text_of(column) for column in frame.columns]
        self.own = list(range(len(self.names), len(self.names) + frame.index.nlevels))
        self.names += [text_of(level or "") for level in frame.index.names]

    def kind(self, at: int) -> str:
        return str(self.dtypes[at].kind)

    def items(self, at: int) -> Items:
        if at in self.own:
            values = self.frame.index.get_level_values(self.own.index(at))
        else:
            values = self.frame.iloc[:, at].array
        return lambda start, stop: values[start:stop].tolist()

    def own_labels(self) -> Labels | None:
        return labels_from(self.frame.index)

    def numbers(self, columns: list[int]) -> tuple[Source, float | None]:
        frame, everything = self.frame, list(range(len(self.dtypes)))
        if columns != everything and all(self.kind(at) in "fiubc" for at in everything):
            whole, precision = self.numbers(everything)
            return whole.take(cols=np.array(columns, np.int64)), precision
        kinds = {self.dtypes[at] for at in columns}
        single = all(dtype.kind == "f" and dtype.itemsize == 4 for dtype in kinds)
        precision = _SINGLE if single else None
        if any(dtype.kind == "c" for dtype in kinds):
            return held(frame.iloc[:, columns].to_numpy(), self.name), precision
        uniform = columns == everything and [isinstance(k, np.dtype) for k in kinds] == [True]
        view = uniform and np.shares_memory(frame.iloc[:1].to_numpy(), frame.iloc[:1].to_numpy())
        if view or (uniform and frame.size <= _COPIED):
            return held(frame.to_numpy(), self.name), precision
        return _Mixed(frame, columns, self.name), precision


class _Cast(_Mixed):
    def cut(self, rows: slice, cols: slice) -> Any:
        narwhals = importlib.import_module("narwhals")
        part = self.array[rows, self.columns[cols]]
        return part.select(narwhals.all().cast(narwhals.Float64)).to_numpy()


class _Narwhals(Columnar):
    """These frames have no index. As in Parquet, a first column of text or dates serves as one."""

    def __init__(self, frame: Any, name: str) -> None:
        self.frame, self.name, self.n = frame, name, len(frame)
        self.names, self.dtypes = list(frame.columns), frame.schema.dtypes()
        self.labelled = self.names != [f"column_{at}" for at in range(len(self.names))]
        self.own = [0] if len(self.names) > 1 and self.kind(0) == "O" else []

    def kind(self, at: int) -> str:
        dtype = self.dtypes[at]
        if dtype.is_numeric():
            return "i" if dtype.is_integer() else "f"
        return "b" if dtype.is_boolean() else "O"

    def items(self, at: int) -> Items:
        series = self.frame[:, at]
        return lambda start, stop: series[start:stop].to_list()

    def numbers(self, columns: list[int]) -> tuple[Source, float | None]:
        single = all(str(self.dtypes[at]) == "Float32" for at in columns)
        return _Cast(self.frame, columns, self.name), _SINGLE if single else None


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _is_pandas(value: object) -> bool:
    return hasattr(type(value), "iloc") and hasattr(value, "to_numpy")


def is_frame(value: object) -> bool:
    """Also for a series, and for a lazy frame, which `from_frame` refuses."""
    return hasattr(type(value), "iloc") or _library(value) in ("polars", "pyarrow", "narwhals")


def _wrapped(value: Any, name: str) -> Any:
    if _library(value) == "pyarrow":
        arrow = importlib.import_module("pyarrow")
        if isinstance(value, arrow.Array | arrow.RecordBatch):
            whole = arrow.chunked_array if isinstance(value, arrow.Array) else arrow.table
            value = whole([value] if isinstance(value, arrow.Array) else value)
    narwhals = importlib.import_module("narwhals")
    lazy = _library(value) == "dask"
    found = None if lazy else narwhals.from_native(value, allow_series=True, pass_through=True)
    if not isinstance(found, narwhals.DataFrame | narwhals.Series):
        raise InputError(
            f"{name} is a {type(value).__name__} of {_library(value)}, which is no table in "
            "memory. Collect it, or write it to Parquet and pass that path."
        )
    return found


def columnar(value: Any, name: str) -> tuple[Columnar, tuple[int, ...]]:
    """With its shape, which for a series is its length alone."""
    frame = value if _is_pandas(value) else _wrapped(value, name)
    table = frame if len(frame.shape) == 2 else frame.to_frame()
    return (_Pandas if _is_pandas(value) else _Narwhals)(table, name), frame.shape


def from_frame(value: Any, name: str, hints: Hints) -> Labelled:
    table, shape = columnar(value, name)
    array, ndim = table.read(hints), len(shape)
    if ndim == 1:
        return replace(array, cols=None, ndim=1)
    return array if hints.columns is None else replace(array, dims=TABLE)


def index_of(value: Any) -> Labels | None:
    """The keys of a Series, or of a DataArray with one dimension."""
    if _is_pandas(value):
        return labels_from(value.index)
    dims: Any = getattr(value, "dims", ()) if hasattr(value, "coords") else ()
    named = len(dims) == 1 and dims[0] in value.coords
    return labels_from(value.coords[dims[0]].values) if named else None
