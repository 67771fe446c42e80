"""Matrix Market files."""

import os
from itertools import islice

import numpy as np

from blockmvn.errors import InputError
from blockmvn.formats.cells import Dialect, decompressed
from blockmvn.formats.choice import Hints
from blockmvn.formats.digits import Digits
from blockmvn.formats.raw import as_matrix
from blockmvn.formats.sliced import Sparse
from blockmvn.formats.spool import allowance, spooled
from blockmvn.tiles.labelled import Labelled

MAGIC = b"%%matrixmarket"


def open_market(path: str, name: str, _: Hints) -> Labelled:
    from scipy.io import mmread

    with decompressed(path) as file:
        banner = file.readline(1024).decode("latin-1").lower().split()
        lines = (
            line
            for line in iter(lambda: file.readline(1024), b"")
            if line.strip() and not line.startswith(b"%")
        )
        sizes, *sample = [line.decode("latin-1").split() for line in islice(lines, 5000)]
        compressed = not hasattr(file, "raw")
    layout, field, symmetry = banner[2:5]
    if field == "pattern":
        raise InputError(
            f"{name} holds only a pattern, with no values. Check that it is the right file."
        )
    shape = as_matrix(tuple(map(int, sizes[:2])), name)
    sparse = layout == "coordinate"
    entries = int(sizes[2]) if sparse else shape[0] * shape[1]
    if entries > os.path.getsize(path) * (1100 if compressed else 2) or max(shape) > 10**7:
        raise InputError(
            f"{name} claims {entries:,} entries in {shape[0]:,} rows, which it cannot hold. Is "
            "it truncated?"
        )
    each = (
        (40 if sparse else 10)
        * (2 if sparse and symmetry != "general" else 1)
        * (2 if field == "complex" else 1)
    )
    allowance().need(each * entries + 16 * shape[0], name, "can only be read whole")
    if compressed:
        with decompressed(path) as file:
            matrix = mmread(file, spmatrix=False)
    else:
        matrix = mmread(path, spmatrix=False)
    digits, values = Digits(), matrix.data if sparse else matrix
    digits.add([cell for row in sample for cell in row[2 * sparse :]], Dialect(" "))
    digits.whole = all((part == np.rint(part)).all() for part in (values.real, values.imag))
    source = Sparse(matrix, name) if sparse else spooled(matrix, name)
    notes = {"format": "Matrix Market", "layout": f"{layout} {field} {symmetry}"}
    return Labelled(source, name, stated_precision=digits.precision(), notes=notes)
