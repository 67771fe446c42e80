"""Data frames."""

from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.formats.labels import labels_from
from blockmvn.formats.sliced import Sliced, held
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import Source


class _Frame(Sliced):
    """A DataFrame whose columns differ in type, which `to_numpy` would copy whole."""

    def __init__(self, frame: Any, name: str) -> None:
        self.array, self.name, self.shape = frame, name, frame.shape
        self.dtype = np.dtype(np.float64)

    def cut(self, rows: slice, cols: slice) -> Any:
        return self.array.iloc[rows, cols].to_numpy(np.float64, na_value=np.nan)


def from_pandas(value: Any, name: str) -> Labelled:
    frame = value if value.ndim == 2 else value.to_frame()
    kinds = set(frame.dtypes)
    if text := [column for column, dtype in frame.dtypes.items() if dtype.kind not in "fiubc"]:
        raise InputError(
            f"{name} has columns that are not numbers: {messages.listing(text)}. "
            "Drop them, or make them the index."
        )
    uniform = len(kinds) == 1 and isinstance(kinds.copy().pop(), np.dtype)
    view = uniform and np.shares_memory(frame.iloc[:1].to_numpy(), frame.iloc[:1].to_numpy())
    source: Source
    if view or (frame.size <= 2**16 and uniform) or any(dtype.kind == "c" for dtype in kinds):
        source = held(frame.to_numpy(), name)
    else:
        source = _Frame(frame, name)
    single = all(dtype.kind == "f" and dtype.itemsize == 4 for dtype in kinds)
    cols = labels_from(frame.columns) if value.ndim == 2 else None
    precision = 2.0**-24 if single else None
    return Labelled(
        source,
        name,
        rows=labels_from(frame.index),
        cols=cols,
        ndim=value.ndim,
        stated_precision=precision,
    )
