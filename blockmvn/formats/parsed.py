"""Collects the numbers of a text table, and decides what they form."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.formats.cells import Digits, label
from blockmvn.formats.choice import Hints
from blockmvn.formats.labels import labels_from_text
from blockmvn.formats.layout import Layout
from blockmvn.formats.spool import Spool
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import SQUARE, TABLE, Labelled, Labels
from blockmvn.tiles.source import Source
from blockmvn.tiles.triangle import FromHalf, WithUnitDiagonal
from blockmvn.tiles.views import Scaled, Window, take

MOST_ROW_NAMES = 1_000_000
_FLOAT = np.dtype("f8")


class Parsed:
    def __init__(self, name: str, layout: Layout, chosen: list[int] | None, hints: Hints) -> None:
        self.name, self.layout, self.chosen, self.hints = name, layout, chosen, hints
        self.spool, self.digits = Spool(name), Digits()
        self.width = layout.width if chosen is None else len(chosen)
        self.n, self.largest = 0, 0.0
        self.names: list[str] = []
        self.types: list[str] = []
        self.diagonal: list[float] = []
        self.filled = np.zeros(self.width, bool)
        self.present = {"lower": 0, "upper": 0}

    def widths(self, count: int) -> list[int]:
        """How many cells the next rows must have."""
        return [self.layout.width + self.layout.growth * i for i in range(self.n, self.n + count)]

    def add(self, values: Array, names: list[str], count: int) -> None:
        known, growth = ~np.isnan(values), self.layout.growth
        numbers = values if known.all() else values[known]
        self.digits.whole = self.digits.whole and bool((numbers == np.rint(numbers)).all())
        self.largest = max(
            self.largest, float(numbers.max(initial=0)), -float(numbers.min(initial=0))
        )
        if growth:
            widths = np.array(self.widths(count))
            ends = np.cumsum(widths)[widths > 0]
            self.diagonal += values[ends - 1 if growth > 0 else ends - widths[widths > 0]].tolist()
        elif self.width:
            table = known.reshape(-1, self.width)
            self.filled |= table.any(axis=0)
            for i, row in zip(range(self.n, self.width), table, strict=False):
                self.present["lower"] += int(np.count_nonzero(row[:i]))
                self.present["upper"] += int(np.count_nonzero(row[i + 1 :]))
                self.diagonal.append(values[(i - self.n) * self.width + i])
        self.spool.write(values)
        self.n += count
        if self.n <= MOST_ROW_NAMES:
            self.names += names

    def finish(self, notes: Mapping[str, Any]) -> Labelled:
        header = self.layout.header
        header = header and (header if self.chosen is None else [header[j] for j in self.chosen])
        names = self.names if self.n <= MOST_ROW_NAMES else []
        array = (
            self._triangle(header, names) if self.layout.growth else self._rectangle(header, names)
        )
        if not all(array.source.shape):
            raise InputError(f"{self.name} has no numbers. Check that it is the right file.")
        square = array.source.shape[0] == array.source.shape[1] and not self.types
        least = min((x for x in self.diagonal if x > 0), default=np.inf) if square else np.inf
        found = {
            **notes,
            "header": bool(array.cols or header),
            "row_names": bool(names),
            **array.notes,
        }
        warning = None
        if any(
            label(x) != x.removeprefix("'") and label(x) != x for x in [*(header or ()), *names]
        ):
            warning = (
                f"{self.name} is not UTF-8, so its labels were read as Windows-1252. If "
                "they look wrong, pass `encoding`."
            )
        return replace(
            array, stated_precision=self.digits.precision(least), notes=found, warning=warning
        )

    def _rectangle(self, header: list[str] | None, names: list[str]) -> Labelled:
        n, stored = self.n, self.spool.rows((self.n, self.width), _FLOAT)
        if self.types:
            return self._sas(stored, labels_from_text(header) or ())
        if (
            n > 2
            and n != self.width
            and names
            and re.fullmatch(r"(grand )?(totals?|sum)", names[-1], re.I)
        ):
            raise InputError(
                f"the last row of {self.name} is named {messages.quote(names[-1])}, which is no "
                "observation. Delete it."
            )
        # A delimiter at the start or the end of every line makes no column.
        used = self.filled | np.array(
            [bool(x) for x in [*(header or ()), *[""] * self.width][: self.width]], bool
        )
        if not used.any():
            raise InputError(f"{self.name} has no numbers. Check that it is the right file.")
        if n == self.width > 1 and np.isnan(self.diagonal).all():
            used[:] = True  # a triangle without its diagonal has an empty column
        left, right = int(used.argmax()), self.width - int(used[::-1].argmax())
        width, header = right - left, header and [*header, *[""] * right][left:right]
        source = stored if width == self.width else Window(stored, slice(0, n), slice(left, right))
        first = source.block(slice(0, 1))[0]
        plain = not (header or self.hints.vector or self.hints.table or self.chosen)
        if plain and self.width == 1 and not names and first[0] > 1 and first[0] ** 2 == n - 1:
            d = int(first[0])
            return Labelled(
                self.spool.rows((d, d), _FLOAT, 1),
                self.name,
                notes={"layout": "a count, then one value a line"},
            )
        # R numbers rows from 1, and pandas from 0. Neither names them.
        rows, cols = (
            labels_from_text(names, also_from_one=names != header),
            labels_from_text(header),
        )
        if (
            plain
            and n == width + 1 > 2
            and self.hints.header is None
            and (first == np.arange(width)).all()
        ):
            body = Window(source, slice(1, n), slice(0, width))  # below pandas' default header
            corner = body.block(slice(0, min(width, 50)), slice(0, min(width, 50)))
            if np.array_equal(corner, corner.T):
                return Labelled(body, self.name)
        array = Labelled(source, self.name, rows, cols, dims=None if n == width else TABLE)
        if n != width or n < 2 or left or self.chosen or self.hints.table:
            return array
        empty = [at for at in np.flatnonzero(~self.filled[:right]) if np.isnan(self.diagonal[at])]
        if empty and all(self.present.values()):
            raise InputError(
                f"in {self.name}, the row and column of "
                f"{messages.variable(int(empty[0]), cols or rows)} are empty. "
                "Delete them, or fill them in."
            )
        for half, other in (("lower", "upper"), ("upper", "lower")):
            if not self.present[other] and self.present[half]:
                if np.isnan(self.diagonal).all():
                    self._need_unit_diagonal()
                    source = WithUnitDiagonal(source, half, 0)
                    return replace(
                        array,
                        source=FromHalf(source, half),
                        notes={"layout": f"{half} triangle, unit diagonal"},
                    )
                return self._mirrored(source, half, header, names)
        return array

    def _triangle(self, header: list[str] | None, names: list[str]) -> Labelled:
        lower, widths = (
            self.layout.growth > 0,
            (self.layout.width, self.widths(1)[0] - self.layout.growth),
        )
        if min(widths) > 1:
            raise InputError(
                f"{self.name} has rows of {min(widths)} to {max(widths)} values, which is "
                "neither a table "
                "nor a whole triangle. Check its first and last lines."
            )
        return self._mirrored(
            self.spool.packed(max(widths), lower=lower),
            "lower" if lower else "upper",
            header,
            names,
        )

    def _need_unit_diagonal(self) -> None:
        if self.hints.diagonal != "unit":
            raise InputError(
                f'{self.name} is a triangle that may lack its diagonal. Say diagonal="unit" if '
                "it holds "
                'correlations without their ones, or diagonal="included" if the diagonal is there.'
            )

    def _mirrored(
        self, source: Source, half: str, header: list[str] | None, names: list[str]
    ) -> Labelled:
        d, known = source.shape[0], max(len(header or ()), len(names))
        ones = all(x == 1 for x in self.diagonal)
        doubtful = known == d + 1 or (
            self.largest <= 1 and not ones and not (header and (not names or names == header))
        )
        layout = f"{half} triangle"
        if self.hints.diagonal == "unit" or (doubtful and self.hints.diagonal is None):
            self._need_unit_diagonal()
            if ones:
                raise InputError(
                    f"{self.name} has its unit diagonal already. Leave out `diagonal`."
                )
            source, layout = WithUnitDiagonal(source, half, 1), f"{half} triangle, unit diagonal"
            if header and len(header) == len(names) == d:  # each side lacks a different name
                header = [*header, names[-1]] if half == "lower" else [names[0], *header]
            names, self.diagonal = [] if len(names) == d else names, []
        d = source.shape[0]
        if (header and len(header) != d) or (names and len(names) != d):
            raise InputError(
                f"{self.name} is a triangle of {d:,} variables, but has {known:,} names. Check "
                "its header."
            )
        rows, cols = labels_from_text(names), labels_from_text(header)
        if rows and cols and rows != cols:
            raise InputError(
                f"{self.name} is a triangle whose row names differ from its column names. Give "
                "both the same order."
            )
        return Labelled(
            FromHalf(source, half),
            self.name,
            rows or cols,
            rows or cols,
            dims=SQUARE,
            notes={"layout": layout},
        )

    def _sas(self, table: Source, labels: Labels) -> Labelled:
        def rows(kind: str) -> Array:
            return np.flatnonzero([found == kind for found in self.types])

        def vector(kind: str) -> Array | None:
            return take(table, rows(kind), None).block()[0] if len(rows(kind)) == 1 else None

        kind = "COV" if len(rows("COV")) else "CORR"
        if len(rows(kind)) != len(labels) or len(rows("MEAN")) > 1:
            raise InputError(
                f"{self.name} has {len(rows(kind))} rows of _TYPE_ {kind} for {len(labels)} "
                "variables. "
                "Keep one BY group, and only the variables' columns."
            )
        position = {label(self.names[at]).upper(): at for at in rows(kind)}
        if lacking := [x for x in labels if x.upper() not in position]:
            raise InputError(
                f"{self.name} has no row with the _NAME_ {messages.listing(lacking)}. Add it."
            )
        source = take(table, np.array([position[x.upper()] for x in labels]), None)
        if len(labels) > 1 and np.isnan(source.block(slice(0, 1))[0, 1:]).all():
            source = FromHalf(source, "lower")
        sd, mean = vector("STD") if kind == "CORR" else None, vector("MEAN")
        if any(v is not None and not np.isfinite(v).all() for v in (sd, mean)):
            raise InputError(f"{self.name} has a missing value in its MEAN or STD row. Fill it in.")
        layout = (
            f"SAS TYPE={kind}"
            + ", scaled by STD" * (sd is not None)
            + ", with MEAN" * (mean is not None)
        )
        source = source if sd is None else Scaled(source, sd)
        return Labelled(
            source, self.name, labels, labels, dims=SQUARE, notes={"layout": layout}, mean=mean
        )
