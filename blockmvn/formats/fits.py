"""FITS images."""

import warnings

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.formats.choice import Hints, choose
from blockmvn.formats.raw import RawFile, as_matrix
from blockmvn.formats.sliced import InFile, Typed
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import Source

MAGIC = b"SIMPLE  ="


def open_fits(path: str, name: str, hints: Hints) -> Labelled:
    fits = messages.require("astropy.io.fits", "fits", "a FITS file")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "File may have been truncated")  # that is checked below
        units = fits.open(path, memmap=False, lazy_load_hdus=False)
    names = [unit.name for unit in units]
    images = {
        u.name if u.name and names.count(u.name) == 1 else str(at): u
        for at, u in enumerate(units)
        if u.is_image and u.shape
    }
    pick = hints.pick if hints.pick is None or hints.pick in images else str(hints.pick).upper()
    key = choose({key: unit.shape for key, unit in images.items()}, pick, name, (), hints.vector)
    unit, header = images[key], images[key].header
    shape, bits = as_matrix(unit.shape, name), header["BITPIX"]
    if "BLANK" in header and bits > 0:
        raise InputError(
            f"{name} marks missing values with BLANK. Save it as floating-point numbers."
        )
    source: Source
    with open(path, "rb") as file:
        plain = file.read(len(MAGIC)) == MAGIC and not isinstance(unit, fits.CompImageHDU)
    if plain and (header.get("BSCALE", 1), header.get("BZERO", 0)) == (1, 0):
        dtype = np.dtype(f">{'f' if bits < 0 else 'u' if bits == 8 else 'i'}{abs(bits) // 8}")
        source = RawFile(path, name, unit.fileinfo()["datLoc"], shape, dtype)
        units.close()
    else:
        source = InFile(Typed(unit.section, unit.shape), name, None, path, key)
    return Labelled(source, name, ndim=len(unit.shape), notes={"format": "FITS", "name": key})
