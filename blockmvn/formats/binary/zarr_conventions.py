"""How xarray and NetCDF keep dimensions and gaps in Zarr."""

import base64
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from blockmvn.formats.binary.zarr_chunks import chunk_shape
from blockmvn.formats.decoding import Decoding, decoded, decoding_of
from blockmvn.formats.variables import Finder, Variable, unwritten, with_coordinates
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import Source


def _gap(value: Any) -> Any:
    """xarray writes a float as its eight bytes in base 64, and a complex number as two such."""
    if isinstance(value, list) and len(value) == 2 and isinstance(value[0], str):
        return complex(*map(_gap, value))
    if isinstance(value, str) and len(value) == 12 and value.endswith("="):
        with suppress(ValueError):
            return np.frombuffer(base64.b64decode(value), "<f8")[0]
    return value


def _fill_is_gap(array: Any) -> bool:
    """In version 2, xarray keeps _FillValue as Zarr's own fill value."""
    return "_ARRAY_DIMENSIONS" in array.attrs and array.metadata.zarr_format == 2


def _zero_by_default(array: Any) -> bool:
    """Zarr fills with 0 unless told otherwise, where xarray fills floats with NaN."""
    unpacked = not {"scale_factor", "add_offset"} & set(array.attrs)
    return array.dtype.kind in "fc" and array.metadata.fill_value == 0 and unpacked


def described(key: str, array: Any) -> Variable:
    attributes = dict(array.attrs)
    fill = array.metadata.fill_value
    if "_FillValue" in attributes:
        attributes["_FillValue"] = _gap(attributes["_FillValue"])
    elif _fill_is_gap(array) and fill is not None and not _zero_by_default(array):
        # A coordinate has no gaps, so there 0 is a position.
        coordinate = attributes["_ARRAY_DIMENSIONS"] == [key.rpartition("/")[2]]
        attributes |= {} if coordinate and fill == 0 else {"_FillValue": fill}
    names = getattr(array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS")
    dimensions = [name if isinstance(name, str) else None for name in names or ()]
    read = partial(array.__getitem__, ...)
    return Variable(key, array.shape, np.dtype(array.dtype), attributes, dimensions, read)


def _decoding(array: Any, variable: Variable, source: Source, name: str) -> Decoding | None:
    decoding = decoding_of(source.dtype, variable.attributes, name)
    if not _fill_is_gap(array) or array.metadata.fill_value != 0 or "_FillValue" in array.attrs:
        return decoding
    reading = (
        "numbers, where xarray sees missing values"
        if _zero_by_default(array)
        else "missing values, as in xarray"
    )
    doubt = (
        f"{name} has the fill value 0, which xarray takes for its _FillValue, and its zeros are "
        f"read as {reading}. To settle it, write it with another fill value or in Zarr version 3."
    )
    return replace(decoding or Decoding(source.dtype, source.dtype), doubt=(0, doubt))


def labelled(
    array: Any, source: Source, name: str, key: str, find: Finder, missing: int
) -> Labelled:
    """`array`, which `source` reads, and of which `missing` chunks are not stored."""
    variable, fill = described(key, array), array.fill_value
    decoding = _decoding(array, variable, source, name)
    notes = {
        "format": f"Zarr v{array.metadata.zarr_format}",
        "chunks": list(chunk_shape(array)),
        "missing_chunks": missing,
    }
    result = Labelled(source, name, notes=notes, warning=unwritten(missing, name, fill))
    return decoded(with_coordinates(result, variable, find), decoding)
