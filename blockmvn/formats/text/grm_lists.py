"""GCTA's relationship matrices as text, with one entry a line."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from blockmvn.errors import InputError
from blockmvn.formats.raw import MOST_VARIABLES
from blockmvn.formats.sliced import Sparse
from blockmvn.formats.spool import Spool, read_budget
from blockmvn.formats.text.cells import Dialect, Line, lines_of
from blockmvn.formats.text.digits import Digits
from blockmvn.tiles.grid import Array
from blockmvn.tiles.source import Source
from blockmvn.tiles.views import FromHalf

_SPACES = Dialect(" ")
_ENTRY_BYTES = 120
"""Of a sparse entry while it is parsed, mirrored and sorted."""


def _filled(path: str, name: str) -> Iterator[Line]:
    return (line for line in lines_of(path, name, None) if line[1].strip())


def is_list(path: str, name: str) -> bool:
    """Whether the lines are row, column, markers and value, as against a plain matrix."""
    rows = [line.split() for _, line in islice(_filled(path, name), 3)]
    places = [["1", "1"], ["2", "1"], ["2", "2"]][: len(rows)]
    return bool(rows) and all(len(row) == 4 for row in rows) and [r[:2] for r in rows] == places


def _blocks(path: str, name: str, width: int, digits: Digits) -> Iterator[tuple[int, Array]]:
    """The number of a block's first line, and its numbers."""
    lines = _filled(path, name)
    while block := list(islice(lines, read_budget().block // 256)):
        try:
            values = np.loadtxt([line for _, line in block], ndmin=2, comments=None)
        except ValueError:
            values = np.empty((0, 0))
        if values.shape[1] != width:
            rows = ((number, line.split()) for number, line in block)
            bad = (n for n, row in rows if len(row) != width or not all(map(_is_float, row)))
            raise InputError(
                f"{name}, line {next(bad, block[0][0])}: GCTA writes {width} numbers a line. "
                "Check that the file is whole."
            )
        digits.add([line.split()[-1] for _, line in block[:200]], _SPACES)
        digits.whole = digits.whole and bool((values[:, -1] == np.rint(values[:, -1])).all())
        yield block[0][0], values


def _is_float(cell: str) -> bool:
    return cell.lower().lstrip("-") == "nan" or _SPACES.is_number(cell)


def _least(variances: Array) -> float:
    return float(variances[variances > 0].min(initial=np.inf))


def dense(path: str, name: str) -> tuple[Source, float]:
    """The whole lower triangle by rows, counted from 1. Gives the precision too."""
    spool, digits, count, d, least = Spool(name), Digits(), 0, 0, np.inf
    for line, values in _blocks(path, name, 4, digits):
        i, j = values[:, 0], values[:, 1]
        place = np.arange(count, count + len(values))
        if (wrong := (i * (i - 1) / 2 + j - 1 != place) | (j > i) | (j < 1)).any():
            raise InputError(
                f"{name}, line {line + int(wrong.argmax())}: an entry is missing or out of order. "
                "GCTA lists the lower triangle row by row: write the file again."
            )
        spool.write(values[:, 3])
        count, d, least = count + len(values), int(i[-1]), min(least, _least(values[i == j, 3]))
    if count != d * (d + 1) // 2:
        raise InputError(f"{name} is truncated: it ends within row {d:,}. Copy or write it again.")
    return FromHalf(spool.packed(d, lower=True), "lower"), digits.precision(least)


def sparse(path: str, name: str, d: int | None) -> tuple[Source, float]:
    """Some entries of one triangle, counted from 0. Gives the precision too."""
    import scipy.sparse

    digits, blocks, count = Digits(), [np.empty((0, 3))], 0
    for _, values in _blocks(path, name, 3, digits):
        count += len(values)
        read_budget().need(_ENTRY_BYTES * count, name, "is a sparse matrix that is read whole")
        blocks.append(values)
    entries = np.concatenate(blocks)
    places, values = np.sort(entries[:, :2], axis=1), entries[:, 2]
    most = d or MOST_VARIABLES
    if not count or not ((places >= 0) & (places < most) & (places == np.rint(places))).all():
        raise InputError(
            f"{name} must list rows and columns from 0 to {most - 1:,}. Check it and its .grm.id."
        )
    j, i = places.astype(np.int64).T
    d = d or int(i.max()) + 1
    if len(np.unique(i * d + j)) < count:
        raise InputError(f"{name} lists a pair twice. GCTA writes one triangle: keep only that.")
    if (lacking := d - np.count_nonzero(i == j)) > 0:
        raise InputError(
            f"{name} lacks {lacking:,} of its {d:,} diagonal entries, so it is truncated or does "
            "not count from 0. Copy or write it again."
        )
    off = i != j
    where = np.concatenate([i, j[off]]), np.concatenate([j, i[off]])
    matrix = scipy.sparse.coo_array((np.concatenate([values, values[off]]), where), (d, d))
    return Sparse(matrix, name), digits.precision(_least(values[~off]))
