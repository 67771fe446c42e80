"""FITS images."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.formats.decoding import Decoding, decoded
from blockmvn.formats.hints import Hints, choose
from blockmvn.formats.sliced import LIBRARY_LOCK, InFile, Typed
from blockmvn.formats.uncompressed import RawFile, as_matrix, check_size
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import DType, Source

MAGIC = b"SIMPLE  ="


def _library() -> Any:
    return messages.require("astropy.io.fits", "fits", "a FITS file")


@contextmanager
def _reading(path: str, at: int, scaled: bool) -> Iterator[Any]:
    with _library().open(path, memmap=False, do_not_scale_image_data=not scaled) as units:
        yield units[at].section


def _with_blanks(stored: DType, blank: int, scale: float, zero: float) -> Decoding:
    """Single precision for 8 and 16 bits, as astropy gives it."""
    native, dtype = stored.newbyteorder("="), np.result_type(stored, np.float32)
    return Decoding(
        native, dtype, (blank,), scale=None if scale == 1 else scale, offset=zero or None
    )


def open_fits(path: str, name: str, hints: Hints) -> Labelled:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "File may have been truncated")  # that is checked below
        units = _library().open(path, memmap=False, lazy_load_hdus=False)
    with LIBRARY_LOCK, units:
        names = [unit.name for unit in units]
        images = {
            unit.name if unit.name and names.count(unit.name) == 1 else str(at): at
            for at, unit in enumerate(units)
            if unit.is_image and unit.shape
        }
        pick = hints.pick if hints.pick is None or hints.pick in images else str(hints.pick).upper()
        shapes = {key: units[at].shape for key, at in images.items()}
        key = choose(shapes, pick, name, (), hints.vector)
        unit, header = units[images[key]], units[images[key]].header
        shape, bits = as_matrix(unit.shape, name), header["BITPIX"]
        stored = np.dtype(f">{'f' if bits < 0 else 'u' if bits == 8 else 'i'}{abs(bits) // 8}")
        scaling = header.get("BSCALE", 1), header.get("BZERO", 0)
        # astropy passes over a BLANK of 0, and one among unsigned numbers.
        marked = "BLANK" in header and bits > 0
        blanks = _with_blanks(stored, header["BLANK"], *scaling) if marked else None
        tiled, scaled = isinstance(unit, _library().CompImageHDU), scaling != (1, 0) and not blanks
        source: Source
        if tiled or scaled:
            if not tiled:
                check_size(path, name, unit.fileinfo()["datLoc"] + unit.size, "its image")
            reading = partial(_reading, path, images[key], scaled)
            chunk = tuple(map(int, unit.tile_shape)) if tiled else None
            with reading() as section:
                source = InFile(reading, Typed(section, unit.shape), name, chunk, [path], key)
        else:
            source = RawFile(path, name, unit.fileinfo()["datLoc"], shape, stored)
        array = Labelled(source, name, ndim=len(unit.shape), notes={"format": "FITS", "name": key})
    return decoded(array, blanks, as_base=True)
