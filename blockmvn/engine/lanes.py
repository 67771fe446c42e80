"""A task's own threads, which wait for an object store while the task computes."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self, TypeVar

from blockmvn.tiles.blas import single_thread

S = TypeVar("S")
T = TypeVar("T")


class Lanes:
    """With a count of 0, `each` works at once in the caller's thread."""

    def __init__(self, count: int) -> None:
        self._pool = ThreadPoolExecutor(count, "blockmvn-lane") if count else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Returns only when no lane uses the task's memory any more."""
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def later(self, action: Callable[..., T], *arguments: Any) -> Future[T]:
        def run() -> T:
            with single_thread():
                return action(*arguments)

        assert self._pool
        return self._pool.submit(run)

    def each(self, action: Callable[[S], T], items: Iterable[S]) -> list[T]:
        if not self._pool:
            return [action(item) for item in items]
        return [future.result() for future in [self.later(action, item) for item in items]]
