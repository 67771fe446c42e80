"""Opens a path by what it holds."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from blockmvn.errors import BlockMVNError, InputError
from blockmvn.formats import (
    genetics,
    npy,
    parquet,
    text,
    workbook,
    zarr_store,
)
from blockmvn.formats.choice import Hints, select_columns
from blockmvn.formats.freshness import guarded
from blockmvn.formats.recognition import NAMED, Opener, opener_for
from blockmvn.formats.spool import Spool
from blockmvn.storage.draft import is_unfinished, is_vacant
from blockmvn.storage.folder import Folder
from blockmvn.storage.locations import Location, folder_at
from blockmvn.storage.remote import RemoteFolder
from blockmvn.tiles.labelled import Labelled

_TABLES = (text.open_text, genetics.open_genetic, workbook.open_workbook, parquet.open_parquet)


def refuse_absent(folder: Folder, name: str) -> None:
    if is_vacant(folder) and is_unfinished(folder):
        raise InputError(
            f"{name} is unfinished. Run the command that writes it again to resume it."
        )
    if not folder.present():
        raise InputError(f"{name} does not exist. Check the path.")


def _opener(path: str, name: str) -> Opener:
    return genetics.open_genetic if genetics.is_genetic(path) else opener_for(path, name)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    """Each format's library has errors of its own for a damaged file."""
    try:
        yield
    except (BlockMVNError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and (error.errno or 0) > 0:
            raise InputError(f"cannot read {name}: {error.strerror}.") from error
        raise InputError(
            f"{name} is truncated, damaged or not in a known format ({type(error).__name__}: "
            f"{error}). Copy or write it again."
        ) from error


def _local(folder: Folder, name: str) -> tuple[str, Spool | None]:
    if not isinstance(folder, RemoteFolder):
        if not os.path.isfile(folder.path):
            what = (
                "a folder, but not a Zarr store"
                if os.path.isdir(folder.path)
                else "not a regular file"
            )
            raise InputError(f"{name} is {what}. Check the path.")
        return folder.path, None
    spool = Spool(name)
    spool.path += "-" + folder.path.rpartition("/")[2]
    folder.download(spool.path)
    return spool.path, spool


def open_path(location: Location, hints: Hints | None = None) -> Labelled:
    folder = folder_at(location)
    name = os.fspath(location)
    hints = hints or Hints()
    refuse_absent(folder, name)
    if zarr_store.is_zarr(folder):
        return select_columns(zarr_store.open_zarr(folder, name, hints), hints.columns)
    path, download = _local(folder, name)
    if not download and genetics.is_genetic(name) and not genetics.is_genetic(path):
        path = os.path.abspath(name)  # a link, whose own name tells the format
    with _blaming(name):
        opener = _opener(path, name)
        if hints.pick is not None and opener not in NAMED:
            raise InputError(f"{name} holds a single array, so leave out name={hints.pick!r}.")
        array = guarded(partial(opener, path, name, hints), path)
    if download:
        download.own(array.source)
    array = replace(array, path=folder.path)
    return array if opener in _TABLES else select_columns(array, hints.columns)


def read_names(location: Location, column: str | None, hints: Hints | None = None) -> list[Any]:
    """One column as it is, such as the group of each row."""
    folder = folder_at(location)
    name = os.fspath(location)
    hints = hints or Hints()
    refuse_absent(folder, name)
    if not zarr_store.is_zarr(folder):
        path, _download = _local(folder, name)
        with _blaming(name):
            opener = _opener(path, name)
            if opener is text.open_text:
                return text.read_column(path, name, column, hints)
            if opener is npy.open_npy and column is None:
                return npy.read_names(path)
            if column is not None and opener is workbook.open_workbook:
                return workbook.read_column(path, name, column, hints)
            if column is not None and opener is parquet.open_parquet:
                return parquet.read_column(path, name, column)
    array = open_path(
        location, replace(hints, columns=None if column is None else [column], vector=True)
    )
    return list(array.source.block().ravel().tolist())
