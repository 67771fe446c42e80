"""A folder on S3, with one request for each question. s3fs asks for a file's size before its bytes,
and for a folder of the same name whenever a file is missing."""

import io
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import compress
from typing import Any

from blockmvn import messages
from blockmvn.storage.folder import Bytes, File, Folder
from blockmvn.storage.remote import RemoteFolder

_CONNECTIONS = 64
"""For all the tasks of a process. With the client's own ten, they would wait for each other."""
_ONE_PUT = 2**30
"""Larger files are left to s3fs, which sends them in parts."""


class _Body(io.RawIOBase):
    """An object's bytes as they arrive, so that no copy of a whole chunk is held."""

    def __init__(self, folder: "S3Folder", body: Any) -> None:
        self._folder, self._body, self._loop = folder, body, folder.filesystem.loop

    async def _fill(self, view: memoryview) -> int:
        count = 0
        while count < len(view) and (piece := await self._body.read(len(view) - count)):
            view[count : count + len(piece)] = piece
            count += len(piece)
        return count

    def _wait(self, coroutine: Any, *arguments: Any) -> Any:
        from fsspec.asyn import sync

        with self._folder.failing():
            return sync(self._loop, coroutine, *arguments)

    def readinto(self, buffer: Any) -> int:
        return int(self._wait(self._fill, memoryview(buffer)))

    def readall(self) -> bytes:
        return bytes(self._wait(self._body.read))

    def close(self) -> None:
        if not self.closed:
            self._loop.call_soon_threadsafe(self._body.close)
        super().close()


class S3Folder(RemoteFolder):
    copies = 1.25

    def _settings(self) -> dict[str, Any]:
        messages.require("s3fs", "s3", "an s3:// URL")
        from fsspec.config import conf

        own = conf.get("s3", {}).get("config_kwargs", {})
        return {"config_kwargs": {"max_pool_connections": _CONNECTIONS, **own}}

    def _place(self, key: str) -> tuple[str, str]:
        bucket, _, name = self._url(key).partition("://")[2].partition("/")
        return bucket, name

    def _request(self, method: str, key: str, **fields: Any) -> Any:
        bucket, name = self._place(key)
        return self._call(
            "call_s3", method, self.filesystem.req_kw, Bucket=bucket, Key=name, **fields
        )

    def stream(self, key: str) -> File:
        return _Body(self, self._request("get_object", key)["Body"])

    def open(self, key: str) -> File:
        with self.stream(key) as body:
            return io.BytesIO(body.read())

    def write(self, key: str, parts: Iterable[Bytes], *, lasting: bool = False) -> None:
        body = io.BytesIO()
        body.writelines(parts)
        if body.tell() > _ONE_PUT:
            super().write(key, [body.getvalue()])
        else:
            self._request("put_object", key, Body=body.getvalue())

    def exists(self, key: str) -> bool:
        with suppress(FileNotFoundError):
            return bool(self.retry(lambda: self._request("head_object", key)))
        return False

    def _is_object(self) -> bool:
        parent, _, key = self.path.rpartition("/")
        return not parent.endswith("/") and self.at(parent).exists(key)

    def _has_objects(self) -> bool:
        return any(page.get("Contents") for _, page in self._pages(MaxKeys=1))

    def present(self) -> bool:
        return self._has_objects() or self._is_object()

    def is_file(self) -> bool:
        return self._is_object() and not self.names()

    def tail(self, key: str, count: int) -> bytes:
        def attempt() -> bytes:
            answer = self._request("get_object", key, Range=f"bytes=-{count}")
            with _Body(self, answer["Body"]) as body:
                return body.read()[-count:]

        try:
            return attempt()
        except ConnectionError:  # as for an empty file, which has no range
            return super().tail(key, count)

    def _pages(self, **fields: Any) -> Iterator[tuple[int, dict[str, Any]]]:
        """Those of a listing, each with the length of the folder's own part in its keys."""
        bucket, prefix = self._place("")
        fields.update(self.filesystem.req_kw, Bucket=bucket, Prefix=prefix)
        with suppress(FileNotFoundError):  # no such bucket
            while True:
                yield len(prefix), (page := self._retried("call_s3", "list_objects_v2", **fields))
                if not page.get("IsTruncated"):
                    return
                fields["ContinuationToken"] = page["NextContinuationToken"]

    def _objects(self) -> dict[str, dict[str, Any]]:
        return {
            entry["Key"][own:]: {"size": entry["Size"], "ETag": entry.get("ETag")}
            for own, page in self._pages()
            for entry in page.get("Contents", ())
        }

    def names(self) -> list[str]:
        files, folders = [], []
        for own, page in self._pages(Delimiter="/"):
            files += [entry["Key"][own:] for entry in page.get("Contents", ())]
            folders += [entry["Prefix"][own:-1] for entry in page.get("CommonPrefixes", ())]
        # A store with real folders, such as SeaweedFS, lists them for a while after they emptied.
        filled = self.each(lambda name: S3Folder(self._url(name))._has_objects(), folders)
        return sorted({*files, *compress(folders, filled)} - {""})

    def _copy(self, keys: list[str], to: Folder) -> None:
        def copy(key: str) -> None:
            source = dict(zip(("Bucket", "Key"), self._place(key), strict=True))
            self.retry(lambda: S3Folder(to.path)._request("copy_object", key, CopySource=source))

        self.each(copy, keys)
