"""Which columns of a table are numbers and which name its rows, the same for every format."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.formats import keys
from blockmvn.formats.hints import Hints, Without, column_positions, select_columns
from blockmvn.formats.labels import ID_COLUMN, joined, labels_of, person_columns, text_of
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import TABLE, Labelled
from blockmvn.tiles.names import Guess, Labels, paged, unnamed
from blockmvn.tiles.source import Source

Items = Callable[[int, int], list[Any]]
_MOST_GUESSES = 4
"""Columns that are tried as keys: chosen, as each has to be kept while a text file is read."""


@dataclass(frozen=True)
class Roles:
    """Positions among all the columns."""

    keys: list[int]
    numbers: list[int]
    spare: list[int]
    """Neither of those."""
    stated: bool
    """The user said which are the keys, or that there are none."""
    people: bool
    """The keys are PLINK's."""

    def guessed(self, names: Sequence[str], plausible: Callable[[int], bool]) -> list[int]:
        """The few spare columns that are likeliest to be keys after all."""
        found = [] if self.stated else [at for at in self.spare if plausible(at)]
        found.sort(key=lambda at: not (names and ID_COLUMN.fullmatch(names[at])))
        return found[:_MOST_GUESSES]

    def note(self, names: Sequence[str]) -> dict[str, object]:
        """For `info`, where the keys are not simply the format's own."""
        shown = [names[at] if names else at for at in self.keys]
        return {"index": shown} if self.stated or self.people else {}


def _applies(
    index: Sequence[str | int], names: Sequence[str], own: Sequence[int], width: int
) -> bool:
    folded = {name.casefold() for name in names}
    ids = [*own, *[1] * (bool(own) and width > 2 and not names)]  # a family, and then the person
    return all(x.casefold() in folded if isinstance(x, str) else x in ids for x in index)


def roles_of(
    names: Sequence[str], width: int, own: Sequence[int], hints: Hints, name: str
) -> Roles:
    """`own` are the columns that the format itself takes for row names. `names` may be empty."""
    index, columns, people = hints.index, hints.columns, person_columns(names)
    if index and hints.index_if_there and not _applies(index, names, own, width):
        index = None
    found = people or list(own)
    if index is not None:
        found = column_positions(index, names, width, name, "index") if index else []
    others = [at for at in range(width) if at not in own]
    aside = {*found, *people}
    if isinstance(columns, Without) and columns.column in [names[at] for at in own if names]:
        columns = None
    numbers = others
    if columns is not None:
        listed = [names[at] for at in others if names]
        numbers = [others[at] for at in column_positions(columns, listed, len(others), name)]
    if not hints.picks:
        numbers = [at for at in numbers if at not in aside]
    elif index and set(found) & set(numbers):
        raise InputError(
            f"in {name}, a column is in both `index` and `columns`. Leave it in one. Positions in "
            "`columns` count from after a first column of names."
        )
    taken = {*aside, *numbers}
    spare = [at for at in others if at not in taken]
    return Roles(found, numbers, spare, index is not None, bool(people) and found == people)


class Columnar(ABC):
    """A table whose columns have types, so that nothing has to be judged from their looks."""

    name: str
    n: int
    names: list[str]
    own: list[int]
    """The columns that the format keeps row names in."""
    labelled = True
    """The names are more than 0, 1, 2, …"""

    @abstractmethod
    def kind(self, at: int) -> str:
        """NumPy's letter for the column's type."""

    @abstractmethod
    def items(self, at: int) -> Items:
        """What gives a column's values, from a start to a stop."""

    def later(self, at: int) -> Callable[[], Labels]:
        """A column as text, once it is asked for."""
        items = self.items(at)  # now, while its files are as they were
        return lambda: paged(self.n, lambda start, stop: map(text_of, items(start, stop)))

    def own_labels(self) -> Labels | None:
        """The format's row names, unless they only count the rows."""
        if len(self.own) == 1:
            return labels_of(self.n, self.items(self.own[0]))
        return joined([self.later(at)() for at in self.own], self.name) if self.own else None

    @abstractmethod
    def numbers(self, columns: list[int]) -> tuple[Source, float | None]:
        """With the precision, if it is not that of the source's dtype."""

    def read(self, hints: Hints) -> Labelled:
        name, names = self.name, self.names
        roles = roles_of(names, len(names), self.own, hints, name)
        if text := [names[at] for at in roles.numbers if self.kind(at) not in "fiubc"]:
            raise InputError(
                f"{name} has columns that are not numbers: {messages.listing(text)}. Name the "
                "one that holds the rows' names with `index`, or pick the others with `columns`."
            )
        rows = None
        if not roles.stated and not roles.people:
            rows = self.own_labels()
        elif roles.keys:
            rows = joined([self.later(at)() for at in roles.keys], name, people=roles.people)
        if not rows:
            guessed = roles.guessed(names, lambda at: self.kind(at) not in "fbc")
            rows = unnamed(Guess(name, names[at], self.later(at)) for at in guessed)
        source, precision = self.numbers(roles.numbers)
        return Labelled(
            source,
            name,
            rows=rows,
            cols=tuple(names[at] for at in roles.numbers) if self.labelled else None,
            stated_precision=precision,
            notes=roles.note(names),
        )


def numbers_as_labels(source: Source, at: int) -> Labels:
    """A column of ids that is stored as numbers."""

    def read(start: int, stop: int) -> Iterable[str]:
        values = source.block(slice(start, stop), slice(at, at + 1))[:, 0].tolist()
        return (keys.key_of(str(value)) for value in values)

    return paged(source.shape[0], read)


def id_columns(array: Labelled) -> list[int]:
    """Columns of a table that are called ids and look like them, but were read as numbers."""
    if array.picked or (array.rows and array.dimensions != TABLE) or array.source.shape[1] < 2:
        return []
    found = [at for at, name in enumerate(array.cols or ()) if ID_COLUMN.fullmatch(name)]
    top = slice(0, min(array.source.shape[0], 100))
    firsts = {at: array.source.block(top, slice(at, at + 1)) for at in found[:_MOST_GUESSES]}
    return [at for at, values in firsts.items() if _count_things(values)]


def _count_things(values: Array) -> bool:
    return values.dtype.kind != "c" and bool((values == np.rint(values)).all() and values.any())


def picked(array: Labelled, hints: Hints) -> Labelled:
    """`columns` and `index` for a format that holds nothing but numbers."""
    if not hints.index:
        array = select_columns(array, hints.columns)
        return array if hints.index is None else replace(array, rows=None)
    names, source = array.cols or (), array.source
    roles = roles_of(names, source.shape[1], [], hints, array.name)
    if not roles.stated:
        return select_columns(array, hints.columns)
    if not roles.numbers:
        raise InputError(f"{array.name} has no columns beside its `index`.")
    columns = [numbers_as_labels(source, at) for at in roles.keys]
    return replace(
        array,
        source=source.take(cols=np.array(roles.numbers)),
        rows=joined(columns, array.name, people=roles.people),
        cols=array.cols and tuple(array.cols[at] for at in roles.numbers),
        dims=TABLE if hints.columns else None,
        notes={**array.notes, **roles.note(names)},
    )
