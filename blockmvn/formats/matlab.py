"""MATLAB files before version 7.3, whose variables can only be read whole."""

import math
import os

from blockmvn.formats.choice import Hints, choose
from blockmvn.formats.raw import as_matrix
from blockmvn.formats.sliced import Sparse
from blockmvn.formats.spool import allowance, spooled
from blockmvn.tiles.labelled import Labelled


def open_matlab(path: str, name: str, hints: Hints) -> Labelled:
    from scipy.io import loadmat, whosmat

    found = {key: (shape, kind) for key, shape, kind in whosmat(path, appendmat=False)}
    numeric = {
        key: shape
        for key, (shape, kind) in found.items()
        if kind in ("double", "single", "sparse") or "int" in kind
    }
    key = choose(numeric, hints.pick, name, (), hints.vector)
    shape, sparse = as_matrix(numeric[key], name), found[key][1] == "sparse"
    nbytes = 20 * math.prod(shape)
    allowance().need(
        min(nbytes, 40 * os.path.getsize(path)) if sparse else nbytes,
        name,
        "can only be read whole",
    )
    values = loadmat(path, appendmat=False, spmatrix=False, variable_names=[key])[key]
    source = Sparse(values, name) if sparse else spooled(values, name)
    return Labelled(source, name, notes={"format": "MATLAB 5", "name": key})
