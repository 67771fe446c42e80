"""Opens a path by what it holds."""

import os

from blockmvn.errors import InputError
from blockmvn.formats import npy, text, zarr_store
from blockmvn.formats.choice import Columns, choose, select_columns
from blockmvn.storage.draft import is_unfinished, is_vacant
from blockmvn.storage.folder import Folder
from blockmvn.storage.locations import Location, folder_at
from blockmvn.tiles.labelled import Labelled


def refuse_absent(folder: Folder, name: str) -> None:
    if is_vacant(folder) and is_unfinished(folder):
        raise InputError(
            f"{name} is unfinished. Run the command that writes it again to resume it."
        )
    if not folder.present():
        raise InputError(f"{name} does not exist. Check the path.")


def open_path(location: Location, pick: str | None, columns: Columns = None) -> Labelled:
    folder, name = folder_at(location), str(location)
    refuse_absent(folder, name)
    if zarr_store.is_zarr(folder):
        return select_columns(zarr_store.open_zarr(folder, name, pick), columns)
    if os.path.isdir(folder.path):
        raise InputError(f"{name} is a folder, but not a Zarr store. Check the path.")
    choose({}, pick, name, single=True)
    with open(folder.path, "rb") as file:
        magic = file.read(8)
    if magic.startswith(npy.MAGIC):
        return select_columns(npy.open_npy(folder.path, name), columns)
    return text.open_text(folder.path, name, columns)


def read_names(location: Location, column: str | None, pick: str | None = None) -> list[str]:
    """One column as text, such as the group of each row."""
    folder, name = folder_at(location), str(location)
    refuse_absent(folder, name)
    return text.read_column(folder.path, name, column)
