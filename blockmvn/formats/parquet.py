"""Parquet tables, with a column for each variable."""

import json
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.formats.choice import Hints, column_positions
from blockmvn.formats.labels import labels_from, labels_from_text
from blockmvn.formats.parsed import MOST_ROW_NAMES
from blockmvn.formats.spool import Spool, allowance
from blockmvn.tiles.grid import Axis
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.views import Transposed

MAGIC = b"PAR1"


def _libraries() -> tuple[Any, Any]:
    return messages.require("pyarrow", "parquet", "Parquet"), messages.require(
        "pyarrow.parquet", "parquet", "Parquet"
    )


def _open(path: str, name: str) -> Any:
    with open(path, "rb") as raw:
        raw.seek(-8, 2)
        size, magic = int.from_bytes(raw.read(4), "little"), raw.read(4)
    if magic != MAGIC:
        raise InputError(f"{name} is truncated: its footer is missing. Copy or write it again.")
    allowance().need(12 * size, name, "has a footer that can only be read whole")
    return _libraries()[1].ParquetFile(path, buffer_size=2**16, pre_buffer=False)


def open_parquet(path: str, name: str, hints: Hints) -> Labelled:
    types, file = _libraries()[0].types, _open(path, name)
    schema, n = file.schema_arrow, file.metadata.num_rows
    kinds = dict(zip(schema.names, schema.types, strict=True))
    numeric = {
        key
        for key, kind in kinds.items()
        if types.is_floating(kind) or types.is_integer(kind) or types.is_decimal(kind)
    }
    index = [
        key
        for key in (schema.pandas_metadata or {}).get("index_columns", [])
        if isinstance(key, str)
    ]
    index = index or [
        key
        for key in schema.names[:1]
        if key not in numeric and key != getattr(hints.columns, "column", None)
    ]
    names = [key for key in schema.names if key not in index]
    if hints.columns is not None:
        names = [names[at] for at in column_positions(hints.columns, names, len(names), name)]
    if len(kinds) < len(schema.names) or not names:
        raise InputError(f"{name} needs columns of numbers, each with a name of its own.")
    if text := [key for key in names if key not in numeric]:
        raise InputError(
            f"{name} has columns that are not numbers: {messages.listing(text)}. Pick others "
            "with `columns`."
        )
    dtype = np.dtype("f4" if all(types.is_float32(kinds[key]) for key in names) else "f8")
    spool, entries = Spool(name), allowance().block // 8
    spool.expect(n * len(names) * dtype.itemsize)
    # The spool holds columns: several at a time if they are short, else one in batches.
    for some in Axis.regular(len(names), min(256, max(1, entries // max(n, 1)))):
        batches = file.iter_batches(entries, columns=names[some], use_threads=False)
        if some.stop - some.start > 1:
            batches = [file.read(names[some], use_threads=False)]
        for batch in batches:
            for key in names[some]:
                spool.write(np.asarray(batch.column(key).cast(dtype.name, safe=False)))
    rows = None
    if index and n <= MOST_ROW_NAMES:
        parts = [column.to_pylist() for column in file.read(index).columns]
        rows = (
            labels_from(parts[0])
            if len(parts) == 1
            else tuple(":".join(map(str, row)) for row in zip(*parts, strict=True))
        )
    precision = json.loads((schema.metadata or {}).get(b"blockmvn_precision", b"null"))
    source = Transposed(spool.rows((len(names), n), dtype))
    return Labelled(
        source,
        name,
        rows=rows,
        cols=tuple(names) if labels_from_text(names) else None,
        stated_precision=precision,
        notes={"format": "Parquet"},
    )


def read_column(path: str, name: str, column: str) -> list[Any]:
    file = _open(path, name)
    column_positions([column], file.schema_arrow.names, 0, name)
    return list(file.read([column])[0].to_pylist())
