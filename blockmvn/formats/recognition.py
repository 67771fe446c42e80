"""Tells a file's format from its content."""

import zipfile
from collections.abc import Callable

from blockmvn.errors import InputError
from blockmvn.formats import fits, hdf5, market, matlab, netcdf, npy, npz, parquet, text, workbook
from blockmvn.formats.cells import decompressed
from blockmvn.formats.choice import Hints
from blockmvn.tiles.labelled import Labelled

Opener = Callable[[str, str, Hints], Labelled]

NAMED = (
    npz.open_npz,
    hdf5.open_hdf5,
    netcdf.open_netcdf,
    matlab.open_matlab,
    fits.open_fits,
    workbook.open_workbook,
)
"""Formats that hold several arrays."""


def opener_for(path: str, name: str) -> Opener:
    with open(path, "rb") as file:
        head = file.read(520)
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            return (
                workbook.open_workbook if "xl/workbook.xml" in archive.namelist() else npz.open_npz
            )
    if hdf5.MAGIC in (head[:8], head[512:]):
        return (
            netcdf.open_netcdf if name.lower().endswith((".nc", ".nc4", ".cdf")) else hdf5.open_hdf5
        )
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    magics: list[tuple[bytes | tuple[bytes, ...], Opener]] = [
        (npy.MAGIC, npy.open_npy),
        (netcdf.MAGIC, netcdf.open_netcdf),
        (b"MATLAB ", matlab.open_matlab),
    ]
    if head.startswith(parquet.MAGIC + b"\x15"):
        return parquet.open_parquet
    with decompressed(path) as file:
        inner = file.read(16)
    if inner.lower().startswith(market.MAGIC):
        return market.open_market
    if inner.startswith(fits.MAGIC):
        return fits.open_fits
    return next((opener for magic, opener in magics if head.startswith(magic)), text.open_text)
