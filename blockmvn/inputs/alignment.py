"""Who is who. Every pair of inputs is aligned here, by the rules in docs/names.md."""

from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.engine.options import whole_number
from blockmvn.errors import InputError
from blockmvn.formats import keys
from blockmvn.formats.labels import ID_COLUMN, counts_from, text_of
from blockmvn.formats.objects.frames import index_of
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.names import Guess, Labels, guesses_of


def unique(labels: Labels | None, name: str) -> Labels | None:
    """The labels of variables, each of which must have its own."""
    if labels and (twice := keys.repeated(labels, name)):
        raise InputError(
            f"{name} has the label {messages.listing(twice)} more than once. Rename them."
        )
    return keys.held(labels, name)


def _permutation(theirs: Labels, ours: Labels, name: str) -> Array | None:
    """Where each of ours is among theirs, if both are the same keys and that leaves no doubt."""
    if len(theirs) != len(ours):
        return None
    for spelling in (str, keys.key_of):
        a, b = (keys.hashed(side, name, spelling) for side in (theirs, ours))
        if np.array_equal(a, b):
            return np.arange(len(a))
        from_a, from_b = np.argsort(a), np.argsort(b)
        a.sort()
        b.sort()
        if np.array_equal(a, b) and (a[1:] != a[:-1]).all():
            order = np.empty_like(from_a)
            order[from_b] = from_a
            return order
    return None


def _moved(order: Array | None) -> Array | None:
    return None if order is None or (order[1:] > order[:-1]).all() else order


def _outside(some: Labels, others: Labels, name: str) -> Array:
    """The positions of `some` that are no key of `others`."""
    a, b = (keys.hashed(side, name, keys.key_of) for side in (some, others))
    return np.flatnonzero(~np.isin(a, b))


def _mismatch(theirs: Labels, ours: Labels, name: str, other: str) -> InputError:
    differences = []
    for verb, some, others in (("lack", ours, theirs), ("add", theirs, ours)):
        if len(at := _outside(some, others, name)):
            rest = f" and {len(at) - 4:,} more" if len(at) > 4 else ""
            differences.append(f"{verb} {messages.listing([some[i] for i in at[:4]])}{rest}")
    if not differences:
        unique(theirs, name)
        unique(ours, other)
    how = ", and ".join(differences) or "spell one key in several ways"
    return InputError(
        f"the labels of {name} do not match {other}: they {how}. Rename them, name the column of "
        "ids with `index`, or match by position with plain numbers or index=False."
    )


def _pairs(theirs: Labels | None, ours: Labels | None) -> Iterator[tuple[Guess, Labels, Labels]]:
    """Each guess with both sides as it would have them. Two guesses must be of one column name."""
    for guess in guesses_of(theirs):
        alike = (g.read() for g in guesses_of(ours) if g.column == guess.column is not None)
        for side in [ours] if ours else alike:
            yield guess, guess.read(), side
    for guess in guesses_of(ours) if theirs else ():
        yield guess, theirs or (), guess.read()


def _counts(labels: Labels) -> bool:
    """Whether these are the numbers from 0 or from 1, in any order, as ranks are."""
    numbers = map(keys.key_of, labels)
    return all(x.isascii() and x.isdecimal() and int(x) <= len(labels) for x in numbers)


def _by_guess(theirs: Labels | None, ours: Labels | None, name: str, other: str) -> Array | None:
    """A column that holds just the other side's keys is keys. Short of that, the user is told."""
    doubt = None
    for guess, a, b in _pairs(theirs, ours):
        if len(a) != len(b) or (guess.repeats and (counts_from(0, a) or counts_from(0, b))):
            continue
        order = _permutation(a, b, name)
        if order is not None and _moved(order) is None:
            return None
        called_id = isinstance(guess.column, str) and ID_COLUMN.fullmatch(guess.column)
        if order is not None and guess.column is not None and (called_id or not _counts(a)):
            return order
        nearly = guess.column is not None and not _counts(a)
        if order is not None or (nearly and 2 * len(_outside(a, b, name)) < len(a)):
            doubt = doubt or guess
    if doubt and doubt.repeats:
        messages.warn(
            f"{name} and {other} were matched by position, since the names of the rows of "
            f"{doubt.table} repeat. Make them unique to match by name, or say index=False."
        )
    elif doubt:
        column = 0 if doubt.column is None else doubt.column
        what = "its row numbers" if doubt.column is None else f"its column {column!r}"
        messages.warn(
            f"{name} and {other} were matched by position, but {messages.printable(what)} "
            f"could be ids in {doubt.table}, which would match them differently. Open it with "
            f"index={column!r} if they are, or index=False if not (--index)."
        )
    return None


def matching(theirs: Labels | None, ours: Labels | None, name: str, other: str) -> Array | None:
    """Where each of our labels is among theirs, or None if nothing has to move."""
    if not theirs or not ours:
        return _by_guess(theirs, ours, name, other)
    if theirs == ours:
        return None
    if (order := _permutation(theirs, ours, name)) is None:
        raise _mismatch(theirs, ours, name, other)
    return _moved(order)


def within(
    theirs: Labels | None, count: int, ours: Labels | None, d: int, name: str, other: str
) -> Array:
    """Where each of their `count` rows is among our d, of which keys may pick only some."""
    if count == d:
        order = matching(ours, theirs, other, name)
        return np.arange(d) if order is None else order
    for a, b in (
        [(theirs, ours)] if theirs and ours else (pair[1:] for pair in _pairs(theirs, ours))
    ):
        found = keys.find(a, b)
        if len(found) == len(a) == count and all(len(at) == 1 for at in found.values()):
            return np.array([at[0] for at in found.values()], np.int64)
    if theirs and ours:
        unique(theirs, name)
        unique(ours, other)
        lacking = [key for key, at in found.items() if len(at) != 1]
        raise InputError(
            f"{name} has {messages.listing(lacking, 4)}, which {other} lacks. Leave out those "
            "rows, or name the column of ids with `index`."
        )
    raise InputError(
        f"{name} has {count:,} rows, but {other} has {d:,}. Give one for each, or name the rows of "
        "both (`index`), so that they are matched by name."
    )


def same_keys(theirs: Labels | None, ours: Labels | None) -> bool:
    """Whether `matching` would match these by key."""
    return bool(theirs and ours and _permutation(theirs, ours, "the labels") is not None)


def in_other_order(theirs: Labels | None, ours: Labels | None) -> bool:
    return bool(theirs and ours and _moved(_permutation(theirs, ours, "the labels")) is not None)


def between_inputs(first: Labelled, second: Labelled) -> Array | None:
    """Where the variables have no labels, two keyed inputs must still agree with each other."""
    if not in_other_order(second.rows, first.rows):
        return None
    messages.warn(
        f"{first.name} and {second.name} have the same labels in different orders, and the "
        f"covariance has none. They were matched by name, and {first.name} to the covariance by "
        "position. Label the covariance, or give both its order."
    )
    return matching(second.rows, first.rows, second.name, first.name)


def warn_if_indexed_by_position(values: Labelled, given: Array) -> None:
    """An index of 0 to m − 1 is left over from sorting a frame. Other positions may be meant."""
    leading = np.array_equal(given, np.arange(len(given)))
    if not leading and in_other_order(values.rows, tuple(map(str, given.tolist()))):
        messages.warn(
            f"{values.name} was matched to `given` by position, since the covariance has no "
            "labels. Its index has the same numbers in another order: if they say where each "
            "value belongs, pass that index as `given`."
        )


def _located(texts: list[str], name: str, labels: Labels | None) -> list[int]:
    found = keys.find(texts, labels)
    if unknown := [text for text in texts if len(found[text]) != 1]:
        has = f"Labels are {messages.listing(labels, 5)}" if labels else "There are no labels"
        raise InputError(f"`{name}` has the unknown label {messages.quote(unknown[0])}. {has}.")
    return [found[text][0] for text in texts]


def _numbered(items: list[int], name: str, d: int, labels: Labels | None) -> list[int]:
    """Integers are positions, unless they can only be ids."""
    leading = items == list(range(len(items)))
    found = keys.find(map(str, items), labels) if labels and not leading else {}
    ids = [places[0] for places in found.values() if len(places) == 1]
    all_ids = len(ids) == len(items) > 0
    if all_ids and not all(-d <= item < d for item in items):
        return ids
    if all_ids and ids != items:
        messages.warn(
            f"the integers in `{name}` were taken as positions, but they are also the labels of "
            "other variables. Give them as text to mean those, or as a mask or a slice to mean "
            "positions."
        )
    return [whole_number(f"an index in `{name}`", item, -d, d - 1) % d for item in items]


def _plain_positions(chosen: Any, d: int) -> Array | None:
    """Of an array that needs no second look, without making a Python object of each entry."""
    array = np.asarray(chosen if isinstance(chosen, np.ndarray | range) else [])
    if array.dtype == bool and array.shape == (d,):
        return np.flatnonzero(array)
    if array.dtype.kind not in "iu" or array.ndim != 1 or not len(array):
        return None
    ranked = np.sort(array)
    return (
        array.astype(np.int64)
        if ranked[0] >= 0 and ranked[-1] < d and np.diff(ranked).all()
        else None
    )


def positions_of(chosen: Any, name: str, d: int, labels: Labels | None) -> Array:
    """Variables by index, by key or by a mask, each at most once."""
    if isinstance(chosen, slice):
        return np.arange(d)[chosen]
    if not labels and (plain := _plain_positions(chosen, d)) is not None:
        return plain
    own = index_of(chosen)
    if hasattr(chosen, "coords") or hasattr(chosen, "to_pylist"):
        chosen = np.asarray(chosen).ravel()
    items = (
        [chosen] if isinstance(chosen, str) or not isinstance(chosen, Iterable) else list(chosen)
    )
    if len(items) == d and all(isinstance(item, bool | np.bool_) for item in items):
        order = matching(own, labels, f"`{name}`", "the variables")
        return np.flatnonzero(items if order is None else np.array(items)[order])
    keyed = [_is_key(item) for item in items]
    texts = [text_of(item) for item, key in zip(items, keyed, strict=True) if key]
    numbers = [
        whole_number(f"an index in `{name}`", item, -d, d - 1) if _is_odd(item) else int(item)
        for item, key in zip(items, keyed, strict=True)
        if not key
    ]
    by_key, by_number = (
        iter(_located(texts, name, labels)),
        iter(_numbered(numbers, name, d, labels)),
    )
    positions = np.array([next(by_key if key else by_number) for key in keyed], np.int64)
    values, counts = np.unique(positions, return_counts=True)
    if (counts > 1).any():
        twice = messages.variable(int(values[counts.argmax()]), labels)
        mask = " A mask has True and False, not 1 and 0." * (
            len(positions) == d and values.max() < 2
        )
        raise InputError(f"`{name}` has {twice} twice. Give each once.{mask}")
    return positions


def keys_and_values(given: Any, labels: Labels | None) -> tuple[list[Any], Array]:
    """Of a dict or a Series. Its integers are labels if Σ has such, and else positions."""
    if not hasattr(given, "items") or getattr(given, "ndim", 1) != 1:
        raise InputError(
            "`condition` needs `values` for the `given` variables, or both as one dict or Series."
        )
    if hasattr(given, "isna") and given.isna().any():
        gap = messages.quote(text_of(given.isna().idxmax()))
        raise InputError(f"the value of {gap} is missing. Leave it out, with `.dropna()`.")
    pairs = list(given.items())
    names = [key for key, _ in pairs]
    counted = hasattr(given, "isna") and index_of(given) is None
    if not counted and any(keys.find(map(text_of, names), labels).values()):
        names = list(map(text_of, names))
    return names, np.array([value for _, value in pairs])


def _is_key(item: object) -> bool:
    dated = hasattr(item, "year") or hasattr(item, "days")
    return dated or isinstance(item, str | bytes | tuple | np.datetime64 | np.timedelta64)


def _is_odd(item: object) -> bool:
    return isinstance(item, bool) or not isinstance(item, Integral)
