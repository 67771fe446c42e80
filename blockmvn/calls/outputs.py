"""Where a result goes: a Zarr group, or a file that is exported from one."""

import hashlib
import json
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import xxhash

from blockmvn import messages
from blockmvn.engine.job import Job
from blockmvn.errors import BlockMVNError, InputError, StorageError
from blockmvn.storage.changes import ChangedError
from blockmvn.storage.chunks import StoredTiles
from blockmvn.storage.draft import Draft, is_vacant
from blockmvn.storage.folder import sync_path
from blockmvn.storage.locations import Location, folder_at
from blockmvn.storage.remote import RemoteFolder
from blockmvn.storage.result import Result, read_record, read_result, write_result
from blockmvn.storage.temporary import TemporaryFolder
from blockmvn.tiles.labelled import Labelled

_ATTRIBUTE = "user.blockmvn"


class Output(ABC):
    def __init__(self, location: Location) -> None:
        self.folder, self.name = folder_at(location), os.fspath(location)

    @abstractmethod
    def occupied(self) -> bool:
        """Whether there is something to replace. Raises if it must never be replaced."""

    @abstractmethod
    def job(self) -> Mapping[str, Any] | None:
        """The job that wrote what is there, if that is known."""

    @abstractmethod
    def open(self) -> Result: ...

    @abstractmethod
    def publish(self, job: Job, draft: Draft, result: Result) -> Result: ...

    def prepare(self, job: Job) -> None:  # noqa: B027
        """Refuse early what `publish` could not do."""


class ZarrOutput(Output):
    def occupied(self) -> bool:
        if read_record(self.folder) is None and not is_vacant(self.folder):
            raise InputError(
                f"{self.name} holds something that is not a blockmvn result, which is never "
                "overwritten. Move it, or choose another output."
            )
        parent = self.folder.path.rpartition("/")[0]
        if parent and not parent.endswith("/") and read_record(self.folder.at(parent)):
            raise InputError(f"{self.name} lies inside another result. Choose another output.")
        return read_record(self.folder) is not None

    def prepare(self, job: Job) -> None:
        record = read_record(self.folder) or {}
        try:
            read_result(self.folder, self.name)
        except ChangedError as change:
            if change.copy:
                raise InputError(
                    f"{self.name} is another tool's changed copy of a result. That is plain Zarr, "
                    "which is never overwritten. Move it, or choose another output."
                ) from None
        except BlockMVNError:
            pass  # a damaged result may be replaced
        ours = {"zarr.json", *record.get("arrays", ()), *record.get("labels", ())}
        foreign = sorted(x for x in self.folder.names() if x not in ours and x[0] != ".")
        if record and foreign:
            raise InputError(
                f"{self.name} also holds {messages.listing(foreign)}, which `overwrite` would "
                "delete. Move that, or choose another output."
            )

    def _read(self) -> Result:
        if (result := read_result(self.folder, self.name)) is None:
            raise StorageError(f"{self.name} vanished while it was being opened. Run again.")
        return result

    def job(self) -> Mapping[str, Any]:
        return self._read().job

    def open(self) -> Result:
        result = self._read()
        for array in result.arrays.values():
            if isinstance(array.source, StoredTiles) and (fault := array.source.first_fault()):
                raise StorageError(f"{self.name} already exists, but {fault}")
        return result

    def publish(self, job: Job, draft: Draft, result: Result) -> Result:
        write_result(draft.result, result)
        draft.publish()
        return self._read()


class FileOutput(Output):
    """These formats have no place for the job, so it goes in an extended attribute."""

    @abstractmethod
    def write(self, path: str, array: Labelled, job: Job) -> None: ...

    @abstractmethod
    def as_written(self, array: Labelled) -> Labelled:
        """`array`, with its numbers read from the file."""

    @abstractmethod
    def reopen(self, shape: Sequence[int]) -> Labelled: ...

    def occupied(self) -> bool:
        if self.folder.present() and not self.folder.is_file():
            raise InputError(
                f"{self.name} is a folder, which is never overwritten. Choose another output."
            )
        return self.folder.present()

    def _record(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, AttributeError):
            record = json.loads(os.getxattr(self.folder.path, _ATTRIBUTE))
            if record["stamp"] == _stamp(self.folder.path):
                return dict(record)
        return {}

    def job(self) -> Mapping[str, Any] | None:
        return self._record().get("job")

    def open(self) -> Result:
        record = self._record()
        # A size and a date miss an edit that keeps them. Older records have no hash.
        if "hash" in record and record["hash"] != _hash(self.folder.path):
            raise StorageError(
                f"{self.name} already exists, but was changed or damaged after it was written. "
                "Choose another output, or replace it with `overwrite`."
            )
        data = replace(self.reopen(record["shape"]), notes=record["facts"])
        return Result(record["kind"], {"data": data}, record["facts"], record["job"])

    def publish(self, job: Job, draft: Draft, result: Result) -> Result:
        local = TemporaryFolder(None) if self.folder.remote else None
        path = f"{local.folder if local else draft.run}/file"
        array = result.arrays["data"]
        self.write(path, array, job)
        draft.confirm()
        if isinstance(self.folder, RemoteFolder):
            self.folder.upload(path)
        else:
            record = {
                "kind": result.kind,
                "facts": result.facts,
                "job": result.job,
                "shape": array.shape,
                "stamp": _stamp(path),
                "hash": _hash(path),
            }
            with suppress(OSError, AttributeError):
                os.setxattr(path, _ATTRIBUTE, json.dumps(record).encode())
            sync_path(path)
            os.replace(path, self.folder.path)
            sync_path(os.path.dirname(self.folder.path))
        data = replace(self.as_written(array), notes=result.facts)
        return replace(result, arrays={"data": data})


def _hash(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()


def _stamp(path: str) -> list[int]:
    status = os.stat(path)
    return [status.st_size, status.st_mtime_ns]
