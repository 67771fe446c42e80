"""A folder in an object store, such as S3, through fsspec."""

import io
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from blockmvn import messages
from blockmvn.errors import BlockMVNError, InputError
from blockmvn.storage.folder import Bytes, File, Folder, S, T

_LASTING = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError)
_AT_ONCE = 32


class RemoteFolder(Folder):
    """Holds only its URL. Each process finds its own credentials, so none travels or is stored."""

    remote = True

    @property
    def filesystem(self) -> Any:
        protocol = self.path.partition("://")[0]
        fsspec = messages.require("fsspec", "s3", "a URL")
        if protocol in ("s3", "s3a"):
            messages.require("s3fs", "s3", "an s3:// URL")
        try:
            return fsspec.filesystem(protocol, use_listings_cache=False)
        except (ValueError, ImportError) as error:
            raise InputError(f"cannot open {self.path}: {error}.") from None

    def _call(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        try:
            return getattr(self.filesystem, method)(*arguments, **keywords)
        except (BlockMVNError, *_LASTING):
            raise
        except Exception as error:  # each store's client has errors of its own
            kind = PermissionError if "Credentials" in type(error).__name__ else ConnectionError
            raise kind(f"{self.path}: {error}") from error

    def _retried(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        return self.retry(lambda: self._call(method, *arguments, **keywords))

    def each(self, action: Callable[[S], T], items: Iterable[S]) -> list[T]:
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            return list(pool.map(action, items))

    def transient(self, error: Exception) -> bool:
        return isinstance(error, ConnectionError)

    def open(self, key: str) -> File:
        return io.BytesIO(self._call("cat_file", f"{self.path}/{key}"))

    def write(self, key: str, parts: Iterable[Bytes], *, lasting: bool = False) -> None:
        self._call("pipe_file", f"{self.path}/{key}", b"".join(parts))

    def create(self, key: str, data: bytes) -> None:
        """Write a file, or raise FileExistsError if it is there."""
        self._retried("pipe_file", f"{self.path}/{key}", data, mode="create")

    def download(self, to: str) -> None:
        """Copy the single file at this URL."""
        self._retried("get_file", self.path, to)

    def upload(self, path: str) -> None:
        self._retried("put_file", path, self.path)

    def _info(self, path: str) -> dict[str, Any]:
        try:
            return dict(self._retried("info", path))
        except FileNotFoundError:
            return {}

    def exists(self, key: str) -> bool:
        return bool(self._info(f"{self.path}/{key}"))

    def present(self) -> bool:
        return bool(self._info(self.path))

    def is_file(self) -> bool:
        return self._info(self.path).get("type") == "file"

    def delete(self, key: str) -> None:
        with suppress(FileNotFoundError):
            self._retried("rm_file", f"{self.path}/{key}")

    def details(self) -> dict[str, dict[str, Any]]:
        """What the store says about every file below the folder, by key."""
        root = self.filesystem._strip_protocol(self.path).rstrip("/") + "/"
        try:
            found = self._retried("find", self.path, detail=True)
        except FileNotFoundError:
            return {}
        return {path[len(root) :]: info for path, info in found.items() if path.startswith(root)}

    def files(self) -> dict[str, int]:
        return {key: info["size"] for key, info in self.details().items()}

    def names(self) -> list[str]:
        if self._info(self.path).get("type") != "directory":
            return []
        return [
            path.rstrip("/").rpartition("/")[2]
            for path in self._retried("ls", self.path, detail=False)
        ]

    def tail(self, key: str, count: int) -> bytes:
        return bytes(self._retried("cat_file", f"{self.path}/{key}", start=-count))

    def make(self) -> None:
        pass  # a prefix needs no making

    def remove(self) -> None:
        # The metadata goes first, so that what is left never looks finished.
        for keys in self._by_visibility()[::-1]:
            if keys:
                with suppress(FileNotFoundError):
                    self._retried("rm", [f"{self.path}/{key}" for key in keys])

    def _by_visibility(self) -> list[list[str]]:
        """Chunks, the arrays' metadata, and the group's."""
        groups: list[list[str]] = [[], [], []]
        for key in self.files():
            groups[key.endswith("zarr.json") + (key == "zarr.json")].append(key)
        return groups

    def move(self, to: Folder) -> None:
        for keys in self._by_visibility():
            if keys:
                paths = ([f"{folder.path}/{key}" for key in keys] for folder in (self, to))
                self._retried("copy", *paths, on_error="raise")
        self.remove()
