"""A NumPy array as a source."""

from blockmvn.tiles.grid import Array
from blockmvn.tiles.source import DType, Source


class Held(Source):
    """A matrix, or a vector as one column. It is only ever read."""

    portable = False

    def __init__(self, values: Array, dtype: DType | None = None) -> None:
        self.values = values[:, None] if values.ndim == 1 else values
        self.shape = len(values), self.values.shape[1]
        self.dtype = values.dtype if dtype is None else dtype

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        out[...] = self.values[rows, cols]


class Portable(Held):
    """So few numbers that they travel to the workers with the step: a vector, or probes."""

    portable = True
