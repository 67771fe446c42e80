"""Comma-separated numbers, with or without a header."""

import csv

import numpy as np

from blockmvn.errors import InputError
from blockmvn.formats.choice import Columns, column_positions
from blockmvn.formats.sliced import InMemory
from blockmvn.tiles.labelled import Labelled


def _number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return None


def open_text(path: str, name: str, columns: Columns) -> Labelled:
    with open(path, newline="", encoding="utf-8-sig", errors="replace") as file:
        rows = [(line, row) for line, row in enumerate(csv.reader(file), 1) if row]
    if not rows:
        raise InputError(f"{name} is empty.")
    header = [c.strip() for c in rows.pop(0)[1]] if None in map(_number, rows[0][1]) else None
    width = len(header or rows[0][1])
    chosen = column_positions(columns, header, width, name) if columns else range(width)
    values = np.empty((len(rows), len(chosen)))
    for i, (line, row) in enumerate(rows):
        for j, column in enumerate(chosen):
            if len(row) != width or (value := _number(row[column])) is None:
                raise InputError(f"{name}, line {line}, column {column + 1}: not a number.")
            values[i, j] = value
    labels = tuple(header[column] for column in chosen) if header else None
    return Labelled(InMemory(values), name, None, labels, path=path, notes={"format": "CSV"})


def read_column(path: str, name: str, column: str | None) -> list[str]:
    with open(path, newline="", encoding="utf-8-sig", errors="replace") as file:
        rows = [row for row in csv.reader(file) if row]
    at = column_positions([column], rows.pop(0), 0, name)[0] if column else 0
    return [row[at].strip() for row in rows]
