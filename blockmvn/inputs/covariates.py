"""Tables of covariates, with numbers and text, from whatever users keep them in."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any
from unicodedata import normalize

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.formats import keys
from blockmvn.formats.hints import Hints, column_positions
from blockmvn.formats.labels import (
    ID_COLUMN,
    PANDAS_INDEX,
    joined,
    labels_from,
    person_columns,
    text_of,
)
from blockmvn.formats.objects.frames import columnar, is_frame
from blockmvn.formats.reader import read_header, read_names
from blockmvn.formats.roles import id_columns
from blockmvn.futures import resolved
from blockmvn.inputs.arrays import MatrixLike, is_path, opened, real
from blockmvn.inputs.lattices import by_cell
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.lattice import Lattice
from blockmvn.tiles.names import Labels

_GAPS = frozenset(
    {"", "nan", "NaN", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaT", "NULL", "null", "."}
)
"""The text None is not among them, since it is a usual level: no treatment, no cover."""


@dataclass(frozen=True)
class Columns:
    """Numbers have NaN for a gap, and text has an empty string."""

    name: str
    names: tuple[str, ...] | None
    columns: tuple[Array, ...]
    rows: Labels | None = None
    paths: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.columns[0])

    def called(self, at: int) -> str:
        return self.names[at] if self.names else f"covariate {at}"

    def take(self, rows: Array) -> "Columns":
        return replace(self, columns=tuple(column[rows] for column in self.columns), rows=None)

    def gaps(self) -> Array:
        """A row for each column."""
        return np.array([x == "" if is_text(x) else np.isnan(x) for x in self.columns])


def is_text(column: Array) -> bool:
    return column.dtype.kind == "U"


def _is_gap(item: object) -> bool:
    return item is None or text_of(item) in _GAPS


def _is_number(text: str) -> bool:
    with suppress(ValueError):
        return float(text.replace(",", ".")) is not None
    return False


def _text(items: Sequence[Any], called: str) -> Array:
    """A column of numbers with a slip in it must not become a category for each number."""
    column = np.array(
        ["" if _is_gap(x) else normalize("NFC", text_of(x)).strip() for x in items], str
    )
    levels = [level for level in np.unique(column).tolist() if level]
    words = [level for level in levels if not _is_number(level)]
    if words and len(levels) > 2 * len(words) + 4:
        raise InputError(
            f"{called} has numbers, but also {messages.listing(words, 3)}. Correct that, or leave "
            "the cell empty."
        )
    if words and len(levels) > 2 * len(words):
        messages.warn(
            f"{called} was read as categories, since beside numbers it has "
            f"{messages.listing(words, 3)}. If that is a gap, leave the cell empty."
        )
    return column


def _of_numbers(array: Labelled) -> Columns:
    table = real(array, "a covariate").source.block().astype(np.float64)
    ids = [at for at in id_columns(array) if _names_rows((array.cols or ())[at], table[:, at])]
    kept = sorted(set(range(table.shape[1])) - set(ids))
    names = tuple(array.cols[at] for at in kept) if array.cols else None
    if array.warning:
        messages.warn(array.warning)
    return Columns(array.name, names, tuple(table.T[kept]), array.rows, array.paths)


def _are_numbers(frame: Any, at: int, items: Sequence[Any]) -> bool:
    """In a column of objects, as a database gives its decimals. Categories stay categories."""
    dtypes: Any = getattr(frame, "dtypes", None)
    plain = str(dtypes.iloc[at] if hasattr(dtypes, "iloc") else dtypes) == "object"
    return plain and all(isinstance(x, Real | Decimal) or _is_gap(x) for x in items)


def _of_frame(value: Any, name: str) -> Columns:
    table, shape = columnar(value, name)
    series, width = len(shape) == 1, (*shape, 1)[1]
    found: dict[int, Array] = {}
    for at in range(width):
        items = table.items(at)(0, table.n)
        if table.kind(at) in "fiub" or _are_numbers(value, at, items):
            found[at] = np.array([np.nan if _is_gap(x) else x for x in items], np.float64)
        elif table.kind(at) in "mMc":
            raise InputError(
                f"{table.names[at]} in {name} is not real numbers or text. Convert it."
            )
        else:
            found[at] = _text(items, f"{table.names[at]} in {name}")
    ids = person_columns(table.names) or [x for x in found if _names_rows(table.names[x], found[x])]
    ids = [] if series else ids
    rows = labels_from(value.index) if hasattr(value, "iloc") else None
    rows = table.later(ids[-1])() if ids else rows
    kept = [at for at in found if at not in ids]
    named = table.labelled and all(table.names[at] for at in kept)
    names = tuple(table.names[at] for at in kept) if named else None
    return Columns(name, names, tuple(found[at] for at in kept), rows)


def _names_rows(name: str, column: Array) -> bool:
    whole = is_text(column) or bool((column == np.rint(column)).all())
    ids = bool(ID_COLUMN.fullmatch(name)) and whole and len(np.unique(column)) == len(column) > 2
    if ids and not is_text(column) and not name.lower().endswith("id"):
        messages.warn(
            f"the column {messages.quote(name)} was taken for the names of the rows, and is no "
            "covariate. If it is one, rename it, and otherwise make it the index."
        )
    return ids


def _keys_in(path: str, hints: Hints) -> Labels | None:
    header = read_header(path, hints)
    try:
        found = column_positions(hints.index or (), header, len(header), path, "index")
    except InputError:
        return None
    return joined([tuple(read_names(path, header[at], hints)) for at in found], path)


def in_file(path: str, names: Sequence[str], hints: Hints) -> Columns:
    """Some of its columns, each as numbers if it can be."""
    columns, rows = [], None
    for name in names:
        try:
            array = opened(path, path, replace(hints, columns=[name], table=True))
            columns.append(array.source.block()[:, 0].astype(np.float64))
            rows = array.rows
        except InputError:
            columns.append(_text(read_names(path, name, hints), f"{name} in {path}"))
    if rows is None and hints.index:  # no column of numbers has brought them along
        rows = _keys_in(path, hints)
    return Columns(path, tuple(names), tuple(columns), rows, (path,))


def _keys_among(table: Columns) -> list[int]:
    """PLINK's, a first column of text, or the index, which Parquet lists last."""
    names = table.names or ()
    if people := person_columns(names):
        return people
    for at in (0, len(names) - 1):
        column = table.columns[at]
        own = not at or names[at] == PANDAS_INDEX or column.tolist() == list(table.rows or ())
        distinct = is_text(column) and len(np.unique(column)) == len(column)
        if (own and distinct) or _names_rows(names[at], column):
            return [at]
    return []


def of_file(path: str, hints: Hints) -> Columns:
    """A first column of text names the rows, unless it repeats."""
    failure = None
    try:
        array = opened(path, path, replace(hints, table=True))
        if not (array.rows and keys.repeated(array.rows, path)):
            return _of_numbers(array)
    except InputError as error:
        failure = error
    if not (names := read_header(path, hints)):
        raise failure or InputError(f"{path} needs a header, since it has a column of text.")
    stated = {text_of(key).casefold() for key in hints.index or ()}
    found = in_file(path, [x for x in names if x and x.casefold() not in stated], hints)
    if hints.index == () or (found.names and len(found.names) < len(list(filter(None, names)))):
        return found
    assert found.names
    ids = _keys_among(found)
    rows = None if names[0] else found.rows
    rows = tuple(read_names(path, found.names[ids[-1]], hints)) if ids else rows
    kept = [at for at in range(len(found.names)) if at not in ids]
    return Columns(
        path,
        tuple(found.names[at] for at in kept),
        tuple(found.columns[at] for at in kept),
        rows,
        (path,),
    )


def _of_mapping(value: Mapping[Any, Any], name: str, lattice: Lattice | None) -> Columns:
    parts = [columns_of(each, f"{key} in {name}", lattice) for key, each in value.items()]
    if any(
        len(x.columns) != 1 or len(x) != len(parts[0]) or x.rows != parts[0].rows for x in parts
    ):
        raise InputError(f"{name} needs one column under each name, all with the same rows.")
    columns = tuple(x.columns[0] for x in parts)
    return Columns(name, tuple(map(text_of, value)), columns, parts[0].rows if parts else None)


def _is_list_of_text(value: Any) -> bool:
    listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    first = value[:100] if listed else ()
    return any(
        isinstance(x, str)
        for x in (first if isinstance(first, list | tuple) else np.asarray(first).tolist())
    )


def columns_of(value: MatrixLike, name: str, lattice: Lattice | None = None) -> Columns:
    value = by_cell(resolved(value, name), lattice)
    if isinstance(value, Columns):
        found = value
    elif isinstance(value, Mapping):
        found = _of_mapping(value, name, lattice)
    elif is_frame(value):
        found = _of_frame(value, name)
    elif is_path(value):
        found = of_file(str(value), Hints())
    elif _is_list_of_text(value):
        found = Columns(name, None, (_text(list(value), name),))
    else:
        found = _of_numbers(opened(value, name, Hints(table=True)))
    if not found.columns:
        raise InputError(f"{found.name} has no columns. Leave it out.")
    for at, column in enumerate(found.columns):
        if not is_text(column) and np.isinf(column).any():
            raise InputError(f"{found.called(at)} in {found.name} has infinity. Correct it.")
    return found
