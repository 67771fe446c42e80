"""MATLAB's variables. Before version 7.3, and if sparse, they can only be read whole."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.formats.decoding import text_of
from blockmvn.formats.hints import Hints, choose
from blockmvn.formats.sliced import Sparse, as_numbers
from blockmvn.formats.spool import read_budget, spooled
from blockmvn.formats.uncompressed import as_matrix
from blockmvn.formats.variables import Variable
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import Source

_INFLATION = 40
"""Bytes in memory for each in the file, where the size of a variable cannot be told before: a
chosen estimate."""


def is_matlab(head: bytes) -> bool:
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return True
    # Version 4 has no signature. Each variable begins with its type, shape, and a name.
    for order, machine in (("<", 0), (">", 1)) if len(head) > 20 else ():
        kind, height, width, is_complex, letters = np.frombuffer(head[:20], f"{order}i4").tolist()
        known = kind // 100 == 10 * machine and kind // 10 % 10 <= 5 and kind % 10 <= 2
        if known and min(height, width) >= 0 and is_complex in (0, 1) and 1 < letters <= 64:
            called = head[20 : 20 + letters]
            return called.endswith(b"\0") and called[:-1].decode("latin-1").isidentifier()
    return False


def _is_numeric(kind: str) -> bool:
    return kind in ("double", "single", "sparse", "logical") or kind.lstrip("u").startswith("int")


def _fields(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays of numbers in a struct, and in the structs within it."""
    dtype = getattr(value, "dtype", np.dtype(object))
    if dtype.names and value.size == 1:
        for field in dtype.names:
            yield from _fields(f"{key}/{field}", value[field].item())
    elif dtype.kind in "fiubc":
        yield key, value


def _load(path: str, name: str, keys: list[str], nbytes: int) -> dict[str, Any]:
    from scipy.io import loadmat

    read_budget().need(nbytes, name)
    loaded = loadmat(path, appendmat=False, spmatrix=False, variable_names=keys)
    return dict(pair for key in keys for pair in _fields(key, loaded[key]))


def open_matlab(path: str, name: str, hints: Hints) -> Labelled:
    from scipy.io import whosmat
    from scipy.sparse import issparse

    # SciPy lists the bytes behind MATLAB's objects as a variable with underscores.
    listed = [entry for entry in whosmat(path, appendmat=False) if not entry[0].startswith("__")]
    kinds = {key: kind for key, _, kind in listed}
    shapes = {key: shape for key, shape, kind in listed if _is_numeric(kind)}
    structs = [key for key in kinds if kinds[key] == "struct"]
    unknown, warning = _INFLATION * os.path.getsize(path), None
    if structs and (hints.pick not in shapes if hints.pick else not shapes):
        arrays = _load(path, name, structs, unknown)
        shapes |= {key: array.shape for key, array in arrays.items()}
        key = choose(shapes, hints.pick, name, (), hints.vector)
    else:
        masks = [key for key in shapes if kinds[key] == "logical"]
        key = choose(shapes, hints.pick, name, masks * (len(masks) < len(shapes)), hints.vector)
        nbytes = 20 * math.prod(as_matrix(shapes[key], name))
        arrays = _load(
            path, name, [key], min(nbytes, unknown) if kinds[key] == "sparse" else nbytes
        )
        if structs and not hints.pick:
            warning = (
                f"{messages.quote(key)} was taken from {name}, without a look into the struct "
                f"{messages.listing(structs)}. Say which array is meant with `name`, such as "
                f"{messages.quote(key)} or {messages.quote(structs[0] + '/field')}."
            )
    values = arrays[key]
    as_matrix(values.shape, name)
    source = Sparse(values, name) if issparse(values) else spooled(values, name)
    return Labelled(source, name, notes={"format": "MATLAB 5", "name": key}, warning=warning)


def described(key: str, node: Any, dataset: Variable | None) -> Variable | None:
    """What MATLAB sees in a node of version 7.3, or None if that is no array of numbers."""
    kind = text_of(node.attrs, "MATLAB_class") or "double"
    if key.startswith("#") or not _is_numeric(kind) or node.attrs.get("MATLAB_empty"):
        return None
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        dataset = Variable(key, shape, np.dtype("f8"), {}, (), lambda: node["data"][()])
    elif dataset:
        dataset = replace(dataset, shape=dataset.shape[::-1])
    return replace(dataset, dtype=np.dtype(bool)) if dataset and kind == "logical" else dataset


def sparse_from(group: Any, variable: Variable, name: str) -> Source:
    """A sparse matrix of version 7.3, which is a group with its compressed columns."""
    from scipy.sparse import csc_array

    nbytes = sum(part.nbytes for part in group.values()) + 8 * variable.shape[0]
    read_budget().need(3 * nbytes, name)
    values = as_numbers(group["data"][()]) if "data" in group else np.empty(0)
    rows = group["ir"][()] if "ir" in group else np.empty(0)
    matrix = csc_array((values, rows.astype(int), group["jc"][()].astype(int)), variable.shape)
    matrix.check_format()
    return Sparse(matrix, name)
