"""Delimited text, parsed once into a spool, a block of lines at a time."""

import csv
import importlib
import lzma
import os
import re
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from blockmvn import messages
from blockmvn.errors import BlockMVNError, InputError
from blockmvn.formats import cells as text_cells
from blockmvn.formats.cells import Dialect, Line, label
from blockmvn.formats.choice import Hints, column_positions
from blockmvn.formats.layout import HEAD_LINES, Layout, find_layout, is_blank, is_comment
from blockmvn.formats.parsed import Parsed
from blockmvn.formats.spool import allowance
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import Labelled

T = TypeVar("T")
R = TypeVar("R")
_HEAD_BYTES = 2**19
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_ARROW_FROM = 2**22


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


class Table:
    """Lines of a known dialect and layout."""

    def __init__(
        self, lines: Iterable[Line], name: str, hints: Hints, delimiter: str | None = None
    ):
        self.name, self.hints = name, hints
        self.gaps: list[int] = []
        rest = self._filled(lines)
        head: list[Line] = []
        size = 0
        for line in rest:
            if not re.fullmatch(r'"?sep=."?', line[1][:9]):  # Excel's hint, which is not needed
                head.append(line)
            size += len(line[1])
            if len(head) >= HEAD_LINES or (size > _HEAD_BYTES and len(head) >= 6):
                break
        sample = [line for _, line in head if not is_comment(line)]
        if not sample:
            raise InputError(f"{name} is empty. Check that it is the right file.")
        self.dialect = text_cells.detect(sample[-30:], name, hints.decimal, delimiter)
        alone = len(sample) > 1 and "," not in sample[0] and self.dialect.is_text(sample[0])
        if (
            alone
            and not (delimiter or hints.decimal)
            and all(re.fullmatch(r"-?\d+(,\d+)?", s) for s in sample[1:])
        ):
            pairs = len(sample) == 3 and " " in sample[0]  # or else a title above a 2 × 2 matrix
            self.dialect = self.dialect if pairs else Dialect(";", ",")
        self.layout: Layout = find_layout(head, self.dialect, name, hints.header)
        first = self.layout.first_line
        below = [self.dialect.split(line) for number, line in head if number >= first][:2]
        self.counts_first = below[0] == [str(at) for at in range(len(below[0]))] and not any(
            c.lstrip("-").isdecimal() for c in below[-1]
        )
        self.lines = (
            line for line in chain(head, rest) if line[0] >= first and not is_comment(line[1])
        )

    def _filled(self, lines: Iterable[Line]) -> Iterator[Line]:
        """Skips empty rows, and notes those that have cells and are followed by more."""
        gap = 0
        for line in lines:
            if is_blank(line[1]):
                gap = line[0] if line[1].strip(" ") else gap
                continue
            if gap and (len(self.gaps) < HEAD_LINES):
                self.gaps.append(gap)
            gap = 0
            yield line

    def _doubt(self, array: Labelled) -> str | None:
        """What a table of data may have lost or gained. For a matrix, being square settles it."""
        height, width = array.source.shape
        if height == width and not self.hints.table:
            return None
        if gaps := [line for line in self.gaps if line > self.layout.first_line]:
            return (
                f"{self.name} has empty rows, first on line {gaps[0]}, which were skipped. "
                "To mark a missing row, write NA."
            )
        counted = not self.layout.header and self.hints.header is None and height > 1
        if counted and self.counts_first and not self.hints.vector:
            return (
                f"the first row of {self.name} was read as data. "
                "If it is pandas' header, pass header=True."
            )
        return None

    def position(self, column: str) -> int:
        """Of a named column among all the cells of a row."""
        layout = self.layout
        names = [label(x) for x in [layout.corner] * layout.named_rows + (layout.header or [])]
        return column_positions([column], names, 0, self.name)[0]

    def _chosen(self) -> tuple[list[int] | None, list[int]]:
        """The columns of numbers to keep, if not all, and those of SAS's row types and names."""
        layout, columns = self.layout, self.hints.columns
        names = [label(cell) for cell in layout.header or ()]
        upper = [x.upper() for x in [layout.corner] * layout.named_rows + names]
        if "_TYPE_" in upper and "_NAME_" in upper and not layout.growth:
            kept = [at for at, x in enumerate(names) if not re.fullmatch(r"_\w+_|Obs", x)]
            return kept, [upper.index("_TYPE_"), upper.index("_NAME_")]
        if columns is None or (
            layout.named_rows and getattr(columns, "column", None) == layout.corner
        ):
            return None, []
        if layout.growth:
            raise InputError(f"{self.name} is a triangle, so it has no `columns` to pick.")
        return column_positions(columns, names, len(names) or layout.width, self.name), []

    def parse(self, size: int = 0) -> Labelled:
        chosen, keys = self._chosen()
        parsed = Parsed(self.name, self.layout, chosen, self.hints)
        arrow = _arrow() if size > _ARROW_FROM and allowance().room > 2**27 else None
        shown = allowance().progress and size > _ARROW_FROM
        with tqdm(
            desc="parse     ", total=size, unit="B", unit_scale=True, disable=not shown
        ) as bar:
            blocks = self._blocks(allowance().block // (2 if arrow else 8))
            quick = (
                partial(self._quickly, arrow=arrow)
                if not keys and chosen is None
                else lambda _: None
            )
            for block, found in _ahead(quick, blocks, threads=2 if arrow else 0):
                if found and found[2] == parsed.widths(len(block)):
                    parsed.add(found[0], found[1], len(block))
                else:
                    self._carefully(block, parsed, chosen, keys)
                self._note_digits(
                    block[:1] if size > _ARROW_FROM and parsed.n > len(block) else block,
                    parsed,
                    chosen,
                    size,
                )
                bar.update(sum(len(line) + 1 for _, line in block))
        notes = {"delimiter": _DELIMITERS[self.dialect.delimiter], "decimal": self.dialect.decimal}
        array = parsed.finish({"format": "text", **notes})
        return replace(array, warning=array.warning or self._doubt(array))

    def _blocks(self, size: int) -> Iterator[list[Line]]:
        block, held = [], 0
        for line in self.lines:
            block.append(line)
            held += len(line[1]) + 40
            if held >= size:
                yield block
                block, held = [], 0
        if block:
            yield block

    def _note_digits(
        self, lines: list[Line], parsed: Parsed, chosen: list[int] | None, size: int
    ) -> None:
        """Of a large file, only the beginnings of some lines are looked at."""
        large = size > _ARROW_FROM
        for _, line in lines[:200] if large else lines:
            cells = self.dialect.split(line[:2000] if large else line)[self.layout.named_rows :]
            parsed.digits.add(
                cells if chosen is None else [cells[j] for j in chosen if j < len(cells)],
                self.dialect,
            )

    def _quickly(self, block: list[Line], arrow: Any) -> tuple[Array, list[str], list[int]] | None:
        """The values, names and lengths of plain rows, or None for anything unusual."""
        delimiter, names = self.dialect.delimiter, []
        texts = [line for _, line in block]
        if delimiter == " ":
            texts = [
                " ".join(line.split()) if "  " in line or "\t" in line else line.strip()
                for line in texts
            ]
        if self.layout.named_rows:
            parts = [line.partition(delimiter) for line in texts]
            if any(head.count('"') % 2 or not mark for head, mark, _ in parts):
                return None
            names = [(self.dialect.split(head) or [""])[0] for head, _, _ in parts]
            texts = [rest for _, _, rest in parts]
        text = "\n".join([*texts, ""])
        if not text.isascii() or any(
            c in text for c in '"_x' + "." * (self.dialect.decimal == ",")
        ):
            return None
        # NumPy works on the bytes without the GIL.
        data = np.frombuffer(bytearray(text, "ascii"), "u1")
        marks = np.flatnonzero(data == ord(delimiter))
        ends = np.cumsum([len(line) + 1 for line in texts])
        counts = np.diff(np.searchsorted(marks, ends), prepend=0) + 1
        data[marks] = ord("\n")
        if self.dialect.decimal == ",":
            data[data == ord(",")] = ord(".")
        try:
            values = (
                arrow(data)
                if arrow
                else np.array([x or b"nan" for x in data.tobytes().split(b"\n")[:-1]], float)
            )
        except ValueError:
            return None
        return (values, names, counts.tolist()) if len(values) == counts.sum() else None

    def _carefully(
        self, block: list[Line], parsed: Parsed, chosen: list[int] | None, keys: list[int]
    ) -> None:
        named, values, names = self.layout.named_rows, [], []
        for (number, line), width in zip(block, parsed.widths(len(block)), strict=True):
            row = self.dialect.split(line)
            cells = row[named:]
            # Empty cells at the end of a line may come and go, where they stand for no column.
            least = min(width, len(self.layout.header or cells)) if len(cells) < width else width
            short = len(cells) < least or (len(cells) < width - 1 and not self.layout.header)
            if short or any(cells[width:]) or width < 0:
                raise InputError(
                    f"{self.name}, line {number}: {len(cells)} values, where {max(width, 0)} are "
                    "expected. "
                    "Every row needs the same number, or one more each in a triangle."
                )
            cells += [""] * (max(width, len(self.layout.header or ())) - len(cells))
            row = row[:named] + cells
            for j in range(width) if chosen is None else chosen:
                if (value := self.dialect.number(cells[j])) is None:
                    raise self._bad_cell(number, j, cells[j])
                values.append(value)
            if keys:
                parsed.types.append(row[keys[0]].upper())
            names += [row[keys[1]]] if keys else row[:named]
        parsed.add(np.array(values), names, len(block))

    def _bad_cell(self, line: int, j: int, cell: str) -> InputError:
        header = self.layout.header or []
        called = f" ({messages.quote(label(header[j]))})" if j < len(header) else ""
        way = (
            "Remove the significance stars"
            if cell.endswith("*")
            else "Correct it, or pick other `columns`"
        )
        return InputError(
            f"{self.name}, line {line}, column {j + self.layout.named_rows + 1}{called}: "
            f"{messages.quote(label(cell))} is not a number. {way}."
        )


def _ahead(function: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[tuple[T, R]]:
    """Each item with its result, in order, with a few computed while the caller works."""
    if not threads:
        yield from ((item, function(item)) for item in items)
        return
    pending: deque[tuple[T, Future[R]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append((item, pool.submit(function, item)))
            if len(pending) > threads:
                first, future = pending.popleft()
                yield first, future.result()
        yield from ((item, future.result()) for item, future in pending)


def _arrow() -> Any:
    """PyArrow's parser, which is several times as fast as NumPy's, if it is installed."""
    try:
        arrow, reader = importlib.import_module("pyarrow"), importlib.import_module("pyarrow.csv")
    except ImportError:
        return None
    options = (
        reader.ReadOptions(column_names=["x"], block_size=2**22, use_threads=False),
        reader.ParseOptions(ignore_empty_lines=False, quote_char=False),
        reader.ConvertOptions(column_types={"x": arrow.float64()}, null_values=["", "NA"]),
    )

    def parse(data: Array) -> Array:
        column = reader.read_csv(arrow.py_buffer(data), *options, arrow.system_memory_pool())[0]
        chunks = column.fill_null(np.nan).chunks if column.null_count else column.chunks
        return np.concatenate(
            [np.frombuffer(c.buffers()[1], "f8", len(c), 8 * c.offset) for c in chunks]
        )

    return parse


def open_text(path: str, name: str, hints: Hints) -> Labelled:
    with _decoding(name):
        return Table(text_cells.lines_of(path, name, hints.encoding), name, hints).parse(
            os.path.getsize(path)
        )


def column_of(table: Table, column: str) -> list[str]:
    at, seen = table.position(column), dict[str, str]()
    cells = ([*table.dialect.split(line), *[""] * (at + 1)][at] for _, line in table.lines)
    return [seen.setdefault(cell, "" if cell == "NA" else label(cell)) for cell in cells]


def read_column(path: str, name: str, column: str | None, hints: Hints) -> list[str]:
    """A named column as text, or else the last cell of every line, a header's included."""
    with _decoding(name):
        lines = text_cells.lines_of(path, name, hints.encoding)
        if column is not None:
            return column_of(Table(lines, name, hints), column)
        kept = [line for _, line in lines if not (is_blank(line) or is_comment(line))]
        dialect = Dialect(next((d for d in "\t;," if all(d in line for line in kept)), "\t"))
        return [label(dialect.split(line)[-1]) for line in kept]
