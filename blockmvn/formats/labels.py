"""From an index or a coordinate to names of variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from blockmvn.formats.cells import label
from blockmvn.tiles.labelled import Labels


def labels_from(values: Any) -> Labels | None:
    """The values as text. The positions 0, 1, 2, … are no labels."""
    if type(values).__name__ == "RangeIndex" and (values.start, values.step) == (0, 1):
        return None
    items = list(values) if hasattr(values, "nlevels") else np.asarray(values)
    if isinstance(items, np.ndarray) and items.dtype.kind not in "mM":
        items = items.tolist()
    if all(type(item) is int and item == at for at, item in enumerate(items)):
        return None
    return tuple(_text(item) for item in items)


def _text(item: object) -> str:
    if isinstance(item, tuple):
        return ":".join(map(_text, item))
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)


def labels_from_text(cells: Sequence[str] | None, *, also_from_one: bool = False) -> Labels | None:
    starts = (0, 1) if also_from_one else (0,)
    if not cells or any(all(c == str(at) for at, c in enumerate(cells, start)) for start in starts):
        return None
    return tuple(label(cell) for cell in cells)
