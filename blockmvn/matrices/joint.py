"""The covariance of observations with one of the terms that they are a sum of."""

import numpy as np

from blockmvn.tiles.composed import Composed
from blockmvn.tiles.grid import Array, length, shift
from blockmvn.tiles.source import Source


class Joint(Composed):
    """The observations come first, and then all variables of the term."""

    tag = "joint"

    def __init__(self, total: Source, term: Source, observed: Array) -> None:
        super().__init__([total, term], observed)
        self.observed, self.n = observed, len(observed)
        self.shape = (self.n + term.shape[0],) * 2

    def known_diagonal(self) -> Array | None:
        own = [x for part in self.parts if (x := part.known_diagonal()) is not None]
        return np.concatenate(own) if len(own) == 2 else None

    def _sides(self, span: slice) -> list[tuple[bool, slice, slice]]:
        """For each part of a span: whether it is the term's, its place there and in the span."""
        first = slice(span.start, min(span.stop, self.n))
        second = slice(max(span.start, self.n), span.stop)
        both = (False, first, 0), (True, second, self.n)
        return [
            (late, shift(x, -at), shift(x, -span.start)) for late, x, at in both if length(x) > 0
        ]

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        total, term = self.parts
        for late_rows, down, to_rows in self._sides(rows):
            for late_cols, across, to_cols in self._sides(cols):
                part = out[to_rows, to_cols]
                if late_rows == late_cols:
                    (term if late_rows else total).read(down, across, part)
                elif late_rows:
                    term.take(cols=self.observed).read(down, across, part)
                else:
                    term.take(rows=self.observed).read(down, across, part)
