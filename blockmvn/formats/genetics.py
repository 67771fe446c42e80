"""GCTA's and PLINK's relationship and LD matrices, with the ids beside them."""

import math
import os
import re
from dataclasses import replace

import numpy as np

from blockmvn.errors import InputError
from blockmvn.formats import text
from blockmvn.formats.cells import label, lines_of
from blockmvn.formats.choice import Hints
from blockmvn.formats.raw import Packed, RawFile
from blockmvn.tiles.labelled import SQUARE, Labelled, Labels
from blockmvn.tiles.source import Source
from blockmvn.tiles.triangle import FromHalf

NAMES = re.compile(r"(.*)\.(grm|grm\.N|rel|ld|vcor1|vcor2)(\.bin|\.gz)?")


def is_genetic(path: str) -> bool:
    match = NAMES.fullmatch(path)
    return match is not None and (match[3] == ".bin" or match[2] in ("rel", "ld", "vcor1", "vcor2"))


def _ids(stem: str, path: str) -> Labels | None:
    """The individual's id, or family:individual where that alone is not unique."""
    found = next((p for p in (f"{stem}.id", f"{path}.vars") if os.path.exists(p)), None)
    if found is None:
        return None
    rows = [line.split() for _, line in lines_of(found, found, None) if line.strip()]
    column = min(1, len(rows[0]) - 1) if rows else 0
    if rows and rows[0][0].startswith("#"):
        column = 0 if rows.pop(0)[0] == "#IID" else column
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
    stem, kind, suffix = match.groups()
    if kind == "grm.N":
        raise InputError(
            f"{name} holds GCTA's counts of markers, not a covariance. Open the .grm.bin beside it."
        )
    ids = _ids(f"{stem}.{kind}", path)
    program = "GCTA" if kind == "grm" else "PLINK"
    if suffix == ".bin":
        source, layout = _binary(path, name, kind, ids)
        array = Labelled(source, name, notes={"layout": layout})
    else:
        array = text.open_text(path, name, replace(hints, diagonal=hints.diagonal or "included"))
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
        array, source=source, rows=ids or array.rows, cols=ids or array.cols, dims=dims, notes=notes
    )
