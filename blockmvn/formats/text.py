"""Delimited text files."""

import csv
import lzma
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from blockmvn.errors import BlockMVNError, InputError
from blockmvn.formats.cells import Dialect, label, lines_of
from blockmvn.formats.choice import Hints
from blockmvn.formats.labels import collected
from blockmvn.formats.layout import is_blank, is_comment
from blockmvn.formats.table import Table
from blockmvn.tiles.labelled import Labelled, Labels


@contextmanager
def _decoding(name: str) -> Iterator[None]:
    try:
        yield
    except BlockMVNError:
        raise
    except (EOFError, zlib.error, lzma.LZMAError, UnicodeError, csv.Error, OSError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise InputError(
            f"{name} is truncated or damaged ({error}). Copy or write it again."
        ) from None


def open_text(path: str, name: str, hints: Hints) -> Labelled:
    with _decoding(name):
        table = Table(lines_of(path, name, hints.encoding), name, hints)
        return table.parse(os.path.getsize(path))


def read_column(path: str, name: str, column: str | None, hints: Hints) -> Labels:
    """A named column as text, or else the last cell of every line, a header's included."""
    with _decoding(name):
        if column is not None:
            return Table(lines_of(path, name, hints.encoding), name, hints).column(column)

        def kept() -> Iterator[str]:
            lines = lines_of(path, name, hints.encoding)
            return (line for _, line in lines if not (is_blank(line) or is_comment(line)))

        dialect = Dialect(next((d for d in "\t;," if all(d in line for line in kept())), "\t"))
        return collected((label(dialect.split(line)[-1]) for line in kept()), name)
