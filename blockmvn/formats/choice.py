"""Which array of a file, and which of its columns, are meant."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.tiles.labelled import TABLE, Labelled
from blockmvn.tiles.views import take


@dataclass(frozen=True)
class Without:
    """Every column but one."""

    column: str


Columns = Sequence[str | int] | Without | None
Shapes = Mapping[str, tuple[int, ...]]


@dataclass(frozen=True)
class Hints:
    """What the user said about a file. See `open`."""

    pick: str | None = None
    columns: Columns = None
    diagonal: str | None = None
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    vector: bool = False
    """A vector is wanted, rather than a matrix."""
    table: bool = False
    """Data is wanted, so neither a count nor a triangle stands for a symmetric matrix."""


def _listed(shapes: Shapes, keys: Collection[str]) -> str:
    shown = [f"{messages.quote(key)} ({' × '.join(map(str, shapes[key]))})" for key in keys]
    return ", ".join(shown[:20]) + (f" and {len(shown) - 20} more" if len(shown) > 20 else "")


def choose(
    shapes: Shapes,
    pick: str | None,
    name: str,
    coordinates: Collection[str] = (),
    vector: bool = False,
    *,
    single: bool = False,
) -> str:
    """`pick`, or else the only square matrix, the only table, or the only vector."""
    if single:
        if pick is not None:
            raise InputError(f"{name} holds a single array, so leave out name={pick!r}.")
        return ""
    if pick is not None:
        if (key := str(pick).strip("/")) in shapes or (key := pick) in shapes:
            return key
        raise InputError(
            f"{name} has no numeric array named {messages.quote(pick)}. "
            f"It holds {_listed(shapes, shapes) or 'none'}."
        )
    data = {key: shape for key, shape in shapes.items() if key not in coordinates}
    tables = [key for key, shape in data.items() if len(shape) == 2 and min(shape) > 1]
    squares = [key for key in tables if data[key][0] == data[key][1]]
    vectors = [key for key, shape in data.items() if len(shape) in (1, 2) and max(shape) > 1]
    lines = [key for key in vectors if key not in tables] if vector else []
    found = (
        lines or squares or tables or vectors or [key for key in data if len(data[key]) in (1, 2)]
    )
    if len(found) > 1:
        raise InputError(
            f"{name} holds several arrays: {_listed(shapes, found)}. Pick one with `name`."
        )
    if not found:
        raise InputError(f"{name} holds no matrix of numbers. Check that it is the right file.")
    return found[0]


def column_positions(
    columns: Sequence[str | int] | Without, labels: Sequence[str] | None, width: int, name: str
) -> list[int]:
    """Labels are matched by name, and integers are positions from 0."""
    if isinstance(columns, Without):
        (other,) = column_positions([columns.column], labels, width, name)
        return [at for at in range(width) if at != other]
    positions = []
    folded = [label.casefold() for label in labels or ()]
    for column in columns:
        if isinstance(column, Integral) and 0 <= int(column) < width:
            positions.append(int(column))
        elif labels and labels.count(str(column)) == 1 and isinstance(column, str):
            positions.append(labels.index(column))
        elif isinstance(column, str) and folded.count(column.casefold()) == 1:
            positions.append(folded.index(column.casefold()))
        else:
            has = (
                messages.listing(labels, 20)
                if labels
                else f"unnamed, at positions 0 to {width - 1}"
            )
            how = "more than one" if labels and column in labels else "no"
            raise InputError(
                f"{name} has {how} column {messages.quote(column)}. Its columns are {has}."
            )
    if not positions or len(set(positions)) < len(positions):
        raise InputError("`columns` must name at least one column, and none twice.")
    return positions


def select_columns(array: Labelled, columns: Columns) -> Labelled:
    if columns is None:
        return array
    positions = column_positions(columns, array.cols, array.source.shape[1], array.name)
    cols = array.cols and tuple(array.cols[at] for at in positions)
    return replace(
        array, source=take(array.source, None, np.array(positions)), cols=cols, dims=TABLE
    )
