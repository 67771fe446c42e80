"""GCTA's and PLINK's relationship and LD matrices, with the ids beside them."""

import math
import os
import re
from dataclasses import replace

import numpy as np

from blockmvn.errors import InputError
from blockmvn.formats.choice import Hints
from blockmvn.formats.labels import person_columns
from blockmvn.formats.raw import Packed, RawFile
from blockmvn.formats.text import delimited, grm_lists
from blockmvn.formats.text.cells import label, lines_of
from blockmvn.tiles.labelled import SQUARE, Labelled, Labels
from blockmvn.tiles.source import Source
from blockmvn.tiles.views import FromHalf

NAMES = re.compile(r"(.*)\.(grm|grm\.N|rel|ld|vcor1|vcor2)(\.bin|\.gz|\.sp)?")


def is_genetic(path: str) -> bool:
    match = NAMES.fullmatch(path)
    if match is None:
        return False
    return {".bin": True, ".sp": match[2] == "grm"}.get(match[3], match[2] != "grm.N")


def companions(path: str) -> list[str]:
    """Where the ids of a file with this name would be."""
    match = NAMES.fullmatch(path)
    return [f"{match[1]}.{match[2]}.id", f"{path}.vars"] if match and is_genetic(path) else []


def _ids(path: str) -> Labels | None:
    """The individual's id, or family:individual where that alone is not unique."""
    rows = [line.split() for _, line in lines_of(path, path, None) if line.strip()]
    column = min(1, len(rows[0]) - 1) if rows else 0
    if rows and (rows[0][0].startswith("#") or person_columns(rows[0])):
        column = (person_columns(rows.pop(0)) or [column])[-1]
    own = tuple(label(row[min(column, len(row) - 1)]) for row in rows)
    return own if len(set(own)) == len(own) else tuple(label(":".join(row)) for row in rows)


def _nbytes(d: int, square: bool, itemsize: int) -> int:
    return itemsize * (d * d if square else d * (d + 1) // 2)


def _binary(path: str, name: str, kind: str, ids: Labels | None) -> tuple[Source, str]:
    size = os.path.getsize(path)
    forms = [(False, 4)] if kind == "grm" else [(True, 8), (True, 4), (False, 8), (False, 4)]
    found: list[tuple[Source, str]] = []
    for square, itemsize in forms:
        d = len(ids) if ids else math.isqrt(size // itemsize * (1 if square else 2))
        if d and size == _nbytes(d, square, itemsize):
            dtype = np.dtype(f"<f{itemsize}")
            source = (
                RawFile(path, name, 0, (d, d), dtype)
                if square
                else FromHalf(Packed(path, name, d, dtype, lower=True), "lower")
            )
            found.append((source, f"{'square' if square else 'lower triangle'} of {dtype.name}"))
    if len(found) > 1:  # sizes can coincide; correlations have a unit diagonal
        corners = [source.block(*[slice(0, min(source.shape[0], 16))] * 2) for source, _ in found]
        unit = [
            form
            for form, c in zip(found, corners, strict=True)
            if (np.abs(c.diagonal() - 1) < 1e-4).all()
        ]
        if not unit or unit[0][0].shape != unit[-1][0].shape:
            raise InputError(
                f"{name} could be a {' or a '.join(form for _, form in found)}. Put its .id file "
                "beside it."
            )
        found = unit
    if found:
        return found[0]
    sizes = " or ".join(f"{_nbytes(len(ids), *form):,}" for form in forms) if ids else ""
    expected = (
        f"its {len(ids):,} ids need {sizes}" if ids else "no square or triangle has that size"
    )
    raise InputError(
        f"{name} is truncated or damaged: it has {size:,} bytes, but {expected}. Copy or write "
        "it again."
    )


def open_genetic(path: str, name: str, hints: Hints) -> Labelled:
    match = NAMES.fullmatch(path)
    assert match is not None
    _, kind, suffix = match.groups()
    if kind == "grm.N":
        raise InputError(
            f"{name} holds GCTA's counts of markers, not a covariance. Open the .grm.bin beside it."
        )
    beside = [file for file in companions(path) if os.path.lexists(file)][:1]
    ids = _ids(beside[0]) if beside else None
    program = "GCTA" if kind == "grm" else "PLINK"
    if suffix == ".bin":
        source, layout = _binary(path, name, kind, ids)
        array = Labelled(source, name, notes={"layout": layout})
    elif suffix == ".sp":
        source, precision = grm_lists.sparse(path, name, len(ids) if ids else None)
        array = Labelled(source, name, stated_precision=precision, notes={"layout": "sparse"})
    elif kind == "grm" and grm_lists.is_list(path, name):
        source, precision = grm_lists.dense(path, name)
        array = Labelled(source, name, stated_precision=precision, notes={"layout": "list"})
    else:
        diagonal = hints.diagonal or (None if kind == "grm" else "included")
        array = delimited.open_text(
            path, name, replace(hints, columns=None, index=None, diagonal=diagonal)
        )
    d, source = array.source.shape[0], array.source
    if ids and len(ids) != d:
        raise InputError(
            f"{name} has {d:,} rows, but its id file has {len(ids):,}. Is one of them truncated?"
        )
    if (
        d > 2
        and source.shape == (d, d)
        and kind == "rel"
        and not source.block(slice(0, 1))[0, 1:].any()
        and source.block(slice(1, d), slice(0, 1)).any()
    ):
        source = FromHalf(source, "lower")  # PLINK's square0
    notes = {**array.notes, "format": f"{program} .{kind}{suffix or ''}"}
    dims = SQUARE if source.shape == (d, d) else None
    return replace(
        array,
        source=source,
        rows=ids or array.rows,
        cols=ids or array.cols,
        dims=dims,
        notes=notes,
        other_paths=tuple(map(os.path.realpath, beside)),
    )
