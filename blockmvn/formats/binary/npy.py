"""NumPy's .npy files."""

from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from blockmvn.errors import InputError
from blockmvn.formats.choice import Hints
from blockmvn.formats.raw import RawFile, as_matrix
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import DType, Source
from blockmvn.tiles.views import Transposed

MAGIC = b"\x93NUMPY"


def read_header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], bool, DType]:
    """The shape, whether the order is Fortran's, and the dtype."""
    try:
        major, _ = npy_format.read_magic(file)
        read = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
        shape, fortran, dtype = read(file)
    except (ValueError, TypeError, SyntaxError, TokenError) as error:
        raise InputError(f"{name} has a damaged .npy header ({error}). Save it again.") from None
    if any(size < 0 for size in shape):
        raise InputError(f"{name} has a damaged .npy header: shape {shape}. Save it again.")
    return shape, fortran, dtype


def raw_array(
    path: str, name: str, offset: int, shape: tuple[int, ...], fortran: bool, dtype: DType
) -> Source:
    height, width = as_matrix(shape, name)
    if fortran:
        return Transposed(RawFile(path, name, offset, (width, height), dtype))
    return RawFile(path, name, offset, (height, width), dtype)


def open_npy(path: str, name: str, _: Hints) -> Labelled:
    with open(path, "rb") as file:
        shape, fortran, dtype = read_header(file, name)
        source = raw_array(path, name, file.tell(), shape, fortran, dtype)
    notes = {"format": "NumPy .npy", "order": "F" if fortran else "C"}
    return Labelled(source, name, ndim=len(shape), path=path, notes=notes)


def read_names(path: str) -> list[Any]:
    return list(np.load(path, allow_pickle=False).ravel().tolist())
