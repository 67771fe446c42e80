"""Tells a file's format from its content."""

import zipfile
from collections.abc import Callable

from blockmvn.errors import InputError
from blockmvn.formats.binary import (
    fits,
    hdf5,
    matlab,
    netcdf,
    netcdf_classic,
    npy,
    npz,
    parquet,
    unpacking,
)
from blockmvn.formats.choice import Hints, choose
from blockmvn.formats.text import delimited, market, workbook
from blockmvn.formats.text.cells import decompressed
from blockmvn.tiles.labelled import Labelled

Opener = Callable[[str, str, Hints], Labelled]

_HEAD = 2**16
_ZIP = b"PK\x03\x04"
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel file. Save it as .xlsx or CSV",
    b"\x0e\x03\x13\x01": "is an HDF4 file. Convert it to HDF5 or NetCDF",
    b"\x28\xb5\x2f\xfd": "is compressed with Zstandard. Unpack it, or use gzip, bzip2 or xz",
    b"\x80\x04\x95": "is a pickle, and pickles are never loaded. Save it as .npy",
    b"\x80\x05\x95": "is a pickle, and pickles are never loaded. Save it as .npy",
}


def _open_compressed(path: str, name: str, hints: Hints) -> Labelled:
    def opening(inner: str) -> Labelled:
        opener = opener_for(inner, name)
        if opener in (parquet.open_parquet, workbook.open_workbook, _open_compressed):
            raise InputError(f"{name} is compressed twice over. Unpack it first.")
        if opener not in NAMED:
            choose({}, hints.pick, name, single=True)
        return opener(inner, name, hints)

    return unpacking.unpacked(path, name, opening)


NAMED = (
    npz.open_npz,
    hdf5.open_hdf5,
    netcdf.open_netcdf,
    matlab.open_matlab,
    fits.open_fits,
    workbook.open_workbook,
    unpacking.open_zipped_zarr,
    _open_compressed,
)
"""Formats that hold several arrays."""


def _archive_opener(path: str, name: str) -> Opener:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return workbook.open_workbook
    if any(member.endswith(".npy") for member in names):
        return npz.open_npz
    if unpacking.zarr_root(names) is not None:
        return unpacking.open_zipped_zarr
    raise InputError(
        f"{name} is a zip archive, but no .npz file, workbook or Zarr store. Unzip it first."
    )


def _binary_opener(head: bytes) -> Opener | None:
    magics: list[tuple[bytes | tuple[bytes, ...], Opener]] = [
        (hdf5.MAGIC, hdf5.open_hdf5),
        (npy.MAGIC, npy.open_npy),
        (netcdf_classic.MAGIC, netcdf.open_netcdf),
        (fits.MAGIC, fits.open_fits),
        (parquet.MAGIC + b"\x15", parquet.open_parquet),
    ]
    found = next((opener for magic, opener in magics if head.startswith(magic)), None)
    return found or (matlab.open_matlab if matlab.is_matlab(head) else None)


def opener_for(path: str, name: str) -> Opener:
    with open(path, "rb") as file:
        head = file.read(_HEAD)
    if head.startswith(_ZIP):
        return _archive_opener(path, name)
    if opener := _binary_opener(head):
        return opener
    if hdf5.is_hdf5(path):
        return hdf5.open_hdf5
    with decompressed(path) as file:
        inner = file.read(_HEAD)
    for magic, why in _UNREAD.items():
        if inner.startswith(magic):
            raise InputError(f"{name} {why}.")
    if market.is_market(inner):
        return market.open_market
    if _binary_opener(inner) or inner.startswith(_ZIP) or inner.startswith(hdf5.MAGIC, 512):
        return _open_compressed
    return delimited.open_text
