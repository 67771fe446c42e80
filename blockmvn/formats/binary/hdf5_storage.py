"""Where the numbers of an HDF5 dataset lie, and whether they are all there."""

import glob
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.formats.uncompressed import check_size
from blockmvn.formats.variables import unwritten
from blockmvn.storage import system


def library() -> Any:
    return messages.require("h5py", "hdf5", "an HDF5 or MATLAB 7.3 file")


@contextmanager
def opened(path: str) -> Iterator[Any]:
    """The file as it is now.

    HDF5 answers from the cache of any handle that has the file open with the same driver, so
    this takes an uncommon one. Only a file that is open for writing is shared with its writer.
    """
    file = None
    if not _being_written(path):
        try:
            file = library().File(path, "r", driver="stdio", rdcc_nbytes=0)
        except OSError as error:
            if "unable to lock" not in str(error):
                raise
    with library().File(path, "r") if file is None else file as shared:
        yield shared


def _being_written(path: str) -> bool:
    """By h5py in this process. A lock would tell, but many file systems have none."""
    h5f = library().h5f
    for handle in h5f.get_obj_ids(types=h5f.OBJ_FILE):
        with suppress(OSError, ValueError):
            if handle.get_intent() & h5f.ACC_RDWR and os.path.samefile(handle.name, path):
                return True
    return False


def file_of(dataset: Any) -> str:
    return system.resolved(str(dataset.file.filename))


def _places(target: str, folder: str, variable: str) -> list[str]:
    """Where HDF5 looks for a file that another one names, in its order."""
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", folder).split(os.pathsep)
    relative = os.path.basename(target) if os.path.isabs(target) else target
    places = [os.path.join(start, relative) for start in [*filter(None, prefixes), folder, "."]]
    return [target] * os.path.isabs(target) + places


def _virtual_sources(dataset: Any) -> list[tuple[str, str]]:
    plist = dataset.id.get_create_plist()
    mappings = range(plist.get_virtual_count() if dataset.is_virtual else 0)
    return sorted(
        {(plist.get_virtual_filename(n), plist.get_virtual_dsetname(n)) for n in mappings}
    )


class Storage:
    """The files that a dataset is read from, and what to say if parts were never written."""

    def __init__(self, dataset: Any, name: str) -> None:
        self.name = name
        self.files: dict[str, None] = {}
        self.warning: str | None = None
        self._seen: set[tuple[str, str]] = set()
        self._add(dataset)

    def _add(self, dataset: Any) -> None:
        path = file_of(dataset)
        if (path, dataset.name) in self._seen:
            return
        self._seen.add((path, dataset.name))
        self.files[path] = None
        if dataset.is_virtual:
            self._add_virtual(dataset, path)
        elif dataset.external:
            self._add_external(dataset, path)
        elif dataset.size:
            edges = zip(dataset.shape, dataset.chunks or dataset.shape, strict=True)
            count = math.prod(-(-size // edge) for size, edge in edges)
            stored = (
                dataset.id.get_num_chunks() if dataset.chunks else dataset.id.get_storage_size()
            )
            fill = 0 if dataset.dtype.names else dataset.fillvalue
            self.warning = self.warning or unwritten(max(0, count - stored), self.name, fill)

    def _add_external(self, dataset: Any, path: str) -> None:
        prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "")
        prefix, left = prefix.replace("${ORIGIN}", os.path.dirname(path)), dataset.nbytes
        for target, offset, size in dataset.external:
            if left > 0:
                found = system.resolved(os.path.join(prefix, target))
                if not os.path.isfile(found):
                    raise self._absent(target)
                check_size(
                    found, f"{target}, a part of {self.name},", offset + min(size, left), "it"
                )
                self.files[found] = None
            left -= size

    def _add_virtual(self, dataset: Any, path: str) -> None:
        """HDF5 reads a source that it cannot find as the fill value."""
        for target, key in _virtual_sources(dataset):
            if target == ".":
                self._add_source(dataset.file, key, path)
                continue
            places = _places(target.replace("%%", "%"), os.path.dirname(path), "HDF5_VDS_PREFIX")
            patterns = (glob.escape(place).replace("%b", "[0-9]*") for place in places)
            found = next(filter(None, map(glob.glob, patterns)), None)
            if not found:
                raise self._absent(target)
            for part in sorted(found):
                with opened(part) as file:
                    self._add_source(file, key, target)
        if dataset.size and _mapped(dataset) < dataset.size:
            self.warning = (
                f"parts of {self.name} have no source in its virtual dataset, and are read as "
                f"the fill value, {dataset.fillvalue}. That is right unless a source is missing."
            )

    def _add_source(self, file: Any, key: str, target: str) -> None:
        if "%b" in key:  # a numbered series, which ends where its datasets do
            self.files[system.resolved(file.filename)] = None
        elif isinstance(source := file.get(key), library().Dataset):
            self._add(source)
        else:
            raise self._absent(f"{key} in {target}")

    def _absent(self, target: str) -> InputError:
        return InputError(
            f"{self.name} takes its numbers from {messages.quote(target)}, which is missing. "
            "Put it back."
        )


def _mapped(dataset: Any) -> float:
    """How many entries of a virtual dataset have a source."""
    h5s, plist = library().h5s, dataset.id.get_create_plist()
    union = dataset.id.get_space()
    union.select_none()
    for at in range(plist.get_virtual_count()):
        space = plist.get_virtual_vspace(at)
        if space.get_select_type() != h5s.SEL_HYPERSLABS:
            if space.get_select_type() == h5s.SEL_ALL:
                return math.inf
        elif not space.is_regular_hyperslab():
            for first, last in space.get_select_hyper_blocklist():
                union.select_hyperslab(tuple(first), tuple(last - first + 1), op=h5s.SELECT_OR)
        else:
            start, stride, count, block = space.get_regular_hyperslab()
            if h5s.UNLIMITED in (*count, *block):
                return math.inf
            union.select_hyperslab(start, count, stride, block, h5s.SELECT_OR)
    return float(union.get_select_npoints())
