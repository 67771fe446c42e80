"""From what users pass to checked arrays, with labels matched."""

import math
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.api.matrix import Matrix
from blockmvn.api.returns import with_labels
from blockmvn.engine.options import whole_number
from blockmvn.errors import InputError
from blockmvn.formats.choice import Hints
from blockmvn.formats.frames import from_pandas
from blockmvn.formats.labels import labels_from
from blockmvn.formats.objects import from_object
from blockmvn.formats.raw import MOST_VARIABLES
from blockmvn.formats.reader import open_path
from blockmvn.tiles.grid import Array
from blockmvn.tiles.held import Held
from blockmvn.tiles.labelled import SQUARE, Labelled, Labels, as_column
from blockmvn.tiles.views import take

MatrixLike = Any
"""A path or URL, a Matrix, or anything with a shape that slices."""


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def load(value: MatrixLike, name: str, *, vector: bool = False, table: bool = False) -> Labelled:
    if isinstance(value, Matrix):
        return value._array
    if is_path(value):
        return open_path(value, Hints(vector=vector, table=table))
    if hasattr(value, "iloc") and hasattr(value, "to_numpy"):
        return from_pandas(value, name)
    return with_labels(from_object(value, name), value)


def number(name: str, value: object, *, zero: bool = False, below: float = math.inf) -> float:
    """A finite number above 0, or from 0 with `zero`."""
    amount = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if 0 < amount < below or (zero and amount == 0):
        return amount
    limit = f" and below {below:g}" if below < math.inf else ""
    raise InputError(
        f"{name} must be a number {'from' if zero else 'above'} 0{limit}, not {value!r:.60}."
    )


def one_of(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {messages.listing(choices)}, not {value!r:.60}.")
    return value


def seed_from(seed: object) -> int | None:
    return None if seed is None else whole_number("seed", seed, 0, 2**128 - 1)


def unique(labels: Labels | None, name: str) -> Labels | None:
    if labels and len(set(labels)) < len(labels):
        twice = [label for label, count in Counter(labels).items() if count > 1]
        raise InputError(
            f"{name} has the label {messages.listing(twice)} more than once. Rename them."
        )
    return labels


def matching(theirs: Labels | None, ours: Labels | None, name: str, other: str) -> Array | None:
    """Where each of our labels is among theirs, or None if nothing has to move."""
    if not theirs or not ours or theirs == ours:
        return None
    position = {label: at for at, label in enumerate(unique(theirs, name) or ())}
    missing = [x for x in ours if x not in position]
    extra = sorted(set(theirs) - set(ours))
    if missing or extra:
        lacks = [f"lack {messages.listing(missing, 4)}"] * bool(missing)
        adds = [f"add {messages.listing(extra, 4)}"] * bool(extra)
        raise InputError(
            f"the labels of {name} do not match {other}: they {', and '.join(lacks + adds)}. "
            "Rename them, or pass plain numbers to match by position."
        )
    return np.array([position[label] for label in ours])


def covariance_from(value: MatrixLike, name: str = "sigma") -> Labelled:
    """A square matrix whose rows and columns are in the same order."""
    array = None if hasattr(type(value), "logdet") else load(value, name)
    if array is None or array.notes.get("kind") == "factor":
        raise InputError(
            f"{array.name if array else name} is a factor, but this needs the covariance itself."
        )
    shape = array.shape
    if not math.prod(shape):
        raise InputError(
            f"{array.name} is empty: its shape is {shape}. It needs a variable at least."
        )
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(
            f"{array.name} is not square: its shape is {shape}. A covariance is d × d; "
            "to get one from a table of data, use `covariance`."
        )
    if shape[0] > MOST_VARIABLES:
        raise InputError(
            f"{array.name} has {shape[0]:,} variables; the limit is {MOST_VARIABLES:,}."
        )
    labels = unique(array.cols or array.rows, array.name)
    order = matching(array.rows, labels, f"the rows of {array.name}", "its columns")
    source = array.source if order is None else take(array.source, order, None)
    return replace(array, source=source, rows=labels, cols=labels, dims=SQUARE)


def in_memory(array: Labelled) -> Array:
    """All of something small, such as a mean or a table of points, as finite numbers."""
    if array.warning:
        messages.warn(array.warning)
    values = array.source.block()
    values = values.astype(np.result_type(values.dtype, np.float64)).reshape(array.shape)
    if not np.isfinite(values).all():
        at = np.argwhere(~np.isfinite(values))[0]
        what = "NaN" if np.isnan(values[tuple(at)]) else "infinity"
        where = f"row {at[0]}, column {at[1]}" if len(at) == 2 else f"position {at[0]}"
        raise InputError(
            f"{array.name} has {what} at {where} (counted from 0). Fill in that entry."
        )
    return values


def vector_from(
    value: MatrixLike, name: str, d: int, labels: Labels | None, at: Array | None = None
) -> Labelled:
    """One finite number for each variable, in the variables' order. A scalar stands for all."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Real | complex):
        value = np.full(d, value)
    array = as_column(load(value, name, vector=True))
    if array.shape[0] != d:
        called = name if array.name == name else f"{name} ({array.name})"
        raise InputError(
            f"{called} has length {array.shape[0]:,}, but {d:,} values are needed, "
            "one for each variable."
        )
    if at is not None and not labels and sorted(array.rows or ()) == sorted(map(str, at)):
        labels = tuple(map(str, at))  # a Series that is indexed by the positions `at`
    values = in_memory(array)
    order = matching(array.rows, labels, array.name, "the variables")
    source = Held(values if order is None else values[order])
    return Labelled(source, array.name, rows=labels or array.rows, ndim=1, path=array.path)


def mean_from(value: MatrixLike, d: int, labels: Labels | None) -> Labelled | None:
    return None if value is None else vector_from(value, "mean", d, labels)


def values_of(vector: Labelled | None) -> Array | None:
    return None if vector is None else vector.source.block()[:, 0]


def real(array: Labelled, purpose: str) -> Labelled:
    if array.source.dtype.kind == "c":
        raise InputError(f"{array.name} is complex, but {purpose} takes real numbers only.")
    return array


def positions_of(chosen: Any, name: str, d: int, labels: Labels | None) -> Array:
    """Variables by index, by label or by a mask, each at most once."""
    if isinstance(chosen, slice):
        return np.arange(d)[chosen]
    items = (
        [chosen] if isinstance(chosen, str) or not isinstance(chosen, Iterable) else list(chosen)
    )
    if len(items) == d and all(isinstance(item, bool | np.bool_) for item in items):
        theirs = labels_from(chosen.index) if hasattr(chosen, "iloc") else None
        order = matching(theirs, labels, f"`{name}`", "the variables")
        return np.flatnonzero(items if order is None else np.array(items)[order])
    known = {label: at for at, label in enumerate(labels or ())}
    positions: dict[int, None] = {}
    for item in items:
        if isinstance(item, str) and item not in known:
            has = f"Labels are {messages.listing(labels, 5)}" if labels else "There are no labels"
            raise InputError(f"`{name}` has the unknown label {messages.quote(item)}. {has}.")
        at = (
            known[item]
            if isinstance(item, str)
            else whole_number(f"an index in `{name}`", item, -d, d - 1) % d
        )
        if at in positions:
            raise InputError(f"`{name}` has {messages.variable(at, labels)} twice. Give each once.")
        positions[at] = None
    return np.array(list(positions), np.int64)
