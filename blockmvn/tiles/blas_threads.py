"""Holds every loaded BLAS at one thread. With more, tasks would compete, and bits would vary."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS has to be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController


def _set(library: Any, threads: int) -> None:
    # threadpoolctl 3.8 ignores every thread but the one that set a limit first. Here any thread may
    # be the first to come or the last to go, so that claim is neither heeded nor kept.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(threads)
    release(force=True)


class _SingleThread:
    """The last caller to leave restores what the first one found."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._libraries: list[Any] = []
        self._before: list[int] = []

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._libraries:
                self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            found = [library.get_num_threads() or 1 for library in self._libraries]
            if not self._users:
                self._before = found
            # Every caller looks, because under OpenMP each thread has a limit of its own.
            for library, threads in zip(self._libraries, found, strict=True):
                if threads != 1:
                    _set(library, 1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    for library, threads in zip(self._libraries, self._before, strict=True):
                        _set(library, threads)


single_thread = _SingleThread()
