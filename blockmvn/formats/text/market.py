"""Matrix Market files."""

import os
from itertools import chain, islice
from typing import Any

import numpy as np

from blockmvn.errors import InputError
from blockmvn.formats.choice import Hints
from blockmvn.formats.raw import as_matrix
from blockmvn.formats.sliced import Sparse
from blockmvn.formats.spool import read_budget, spooled
from blockmvn.formats.text.cells import Dialect, decompressed
from blockmvn.formats.text.digits import Digits
from blockmvn.formats.text.market_lines import Header, is_regular, read_lines, respelled
from blockmvn.tiles.labelled import Labelled

MAGIC = b"%matrixmarket"


def is_market(head: bytes) -> bool:
    """Also in UTF-16, or with something before the banner: its triples are never a table."""
    return MAGIC in head[:1024].replace(b"\0", b"").lower()


def _check_room(path: str, name: str, header: Header, compressed: bool) -> None:
    shape = as_matrix(header.sizes[:2], name)
    entries = header.sizes[2] if header.sparse else shape[0] * shape[1]
    if entries > os.path.getsize(path) * (1100 if compressed else 2) or max(shape) > 10**7:
        raise InputError(
            f"{name} claims {entries:,} entries in {shape[0]:,} rows, which it cannot hold. Is "
            "it truncated?"
        )
    each = (
        (40 if header.sparse else 10)
        * (2 if header.sparse and header.symmetry != "general" else 1)
        * (2 if header.field == "complex" else 1)
    )
    read_budget().need(each * entries + 16 * shape[0], name, "can only be read whole")


def _without_repeats(matrix: Any, header: Header, name: str) -> tuple[Any, str | None]:
    """SciPy adds up entries that land in one place, be they listed twice or mirrored there."""
    summed = matrix.tocsr()
    if summed.nnz == matrix.nnz:
        return summed, None
    count = header.sizes[2]  # the entries that the file lists come first
    rows, cols = matrix.row[:count], matrix.col[:count]
    listed = type(matrix)((matrix.data[:count], (rows, cols)), matrix.shape).tocsr()
    warning = (
        f"{name} lists {count - listed.nnz:,} of its entries more than once, and their values are "
        "added up, as SciPy does. List each once if that is not meant."
    )
    mirrored = 2 * listed.nnz - len(np.unique(rows[rows == cols]))
    if header.symmetry != "general" and summed.nnz < mirrored:
        other = {"hermitian": listed.conj(), "skew-symmetric": -listed}.get(header.symmetry, listed)
        if (listed != other.T).nnz:
            raise InputError(
                f"{name} is marked {header.symmetry}, but lists entries in both halves, and the "
                'halves differ. List one triangle only, or mark it "general".'
            )
        summed = listed
    return summed, warning if listed.nnz < count else None


def open_market(path: str, name: str, hints: Hints) -> Labelled:
    from scipy.io import mmread

    header, entries = read_lines(path, name, hints.encoding)
    if header.field == "pattern":
        raise InputError(
            f"{name} holds only a pattern, with no values. Check that it is the right file."
        )
    with decompressed(path) as file:
        compressed = not hasattr(file, "raw")
        _check_room(path, name, header, compressed)
        sample = list(islice(entries, 5000))
        if is_regular(path, header):
            matrix = mmread(file if compressed else path, spmatrix=False)
        else:
            copy = respelled(header, chain(sample, entries), name)
            matrix = mmread(copy.path, spmatrix=False)
    digits, values = Digits(), matrix.data if header.sparse else matrix
    cells = [cell for _, line in sample for cell in line.split()[2 * header.sparse : header.width]]
    digits.add(cells, Dialect(" "))
    digits.whole = all((part == np.rint(part)).all() for part in (values.real, values.imag))
    matrix, warning = _without_repeats(matrix, header, name) if header.sparse else (matrix, None)
    source = Sparse(matrix, name) if header.sparse else spooled(matrix, name)
    layout = f"{header.layout} {header.field} {header.symmetry}"
    notes = {"format": "Matrix Market", "layout": layout}
    return Labelled(source, name, stated_precision=digits.precision(), notes=notes, warning=warning)
