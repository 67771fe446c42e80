"""The names along one side of a matrix: a few, more than memory should hold, or perhaps none."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np

from blockmvn.tiles.grid import Array

Labels = Sequence[str]
"""A tuple, except that the rows of a long table are `Paged`."""

PAGE = 4096
MOST_HELD = 4 * PAGE
"""More row names than this stay where they are, and are read a page at a time."""


class Paged(Sequence[str]):
    """Names that `read(start, stop)` gives on demand, for one whole page at a time."""

    def __init__(
        self, count: int, read: Callable[[int, int], Iterable[str]], *, borrowed: bool = False
    ) -> None:
        self._count, self._read = count, read
        self.borrowed = borrowed
        """They are read from a file that the user may delete."""
        self._last: tuple[int, Labels] = -1, ()

    def _page(self, number: int) -> Labels:
        held, names = self._last
        if held != number:
            names = tuple(self._read(number * PAGE, min((number + 1) * PAGE, self._count)))
            self._last = number, names
        return names

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, at: int) -> str: ...
    @overload
    def __getitem__(self, at: slice) -> Labels: ...
    def __getitem__(self, at: int | slice) -> str | Labels:
        if isinstance(at, slice):
            return tuple(self[each] for each in range(self._count)[at])
        number, within = divmod(range(self._count)[at], PAGE)
        return self._page(number)[within]

    def __iter__(self) -> Iterator[str]:
        for number in range(-(-self._count // PAGE)):
            yield from self._page(number)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, tuple | Paged) or len(other) != self._count:
            return False
        return other is self or all(a == b for a, b in zip(self, other, strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (tuple(self),)  # another machine may not see where they are


def paged(count: int, read: Callable[[int, int], Iterable[str]]) -> Labels:
    return Paged(count, read) if count > MOST_HELD else tuple(read(0, count))


def pages(labels: Labels) -> Iterator[Labels]:
    for start in range(0, len(labels), PAGE):
        yield labels[start : start + PAGE]


def as_json(labels: Labels) -> Iterator[bytes]:
    """What `json.dumps` gives, in parts."""
    yield b"["
    for number, page in enumerate(pages(labels)):
        yield b", " * bool(number) + json.dumps(page)[1:-1].encode()
    yield b"]"


@dataclass(frozen=True)
class Guess:
    """Something that may name the rows, such as a column that was not picked."""

    table: str
    column: str | int | None
    """Its name or position. None stands for 1, 2, 3, …, which may just be row numbers."""
    read: Callable[[], Labels]
    repeats: bool = False
    """These are the rows' own names, which are keys only among rows where they do not repeat."""


class Unnamed(tuple[str, ...]):
    """No labels, so it is empty, but with the guesses that alignment tries against real ones."""

    guesses: tuple[Guess, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, ()


def unnamed(guesses: Iterable[Guess]) -> Unnamed | None:
    labels = Unnamed()
    labels.guesses = tuple(guesses)
    return labels if labels.guesses else None


def guesses_of(labels: Labels | None) -> tuple[Guess, ...]:
    return labels.guesses if isinstance(labels, Unnamed) else ()


def chosen(labels: Labels | None, positions: Array | None) -> Labels | None:
    """The labels at some positions. None chooses all."""
    if labels is None or positions is None:
        return labels
    if not labels:

        def narrowed(guess: Guess) -> Guess:
            return replace(guess, read=lambda: chosen(guess.read(), positions) or ())

        return unnamed(map(narrowed, guesses_of(labels)))
    names = [""] * len(positions)
    for at in np.argsort(positions).tolist():  # so that each page is read once
        names[at] = labels[positions[at]]
    return tuple(names)
