"""A symmetric matrix of which one half is trusted."""

import numpy as np

from blockmvn.tiles.grid import Array, on_diagonal, shift, strips
from blockmvn.tiles.source import Source
from blockmvn.tiles.views import View


class FromHalf(View):
    tag = "FromHalf"

    def __init__(self, base: Source, half: str) -> None:
        super().__init__(base, half)
        self.lower = half == "lower"
        self.mirrored = True

    def _trusted(self, rows: slice, cols: slice) -> bool:
        """Whether the whole rectangle lies in the trusted half."""
        return bool(rows.start >= cols.stop - 1 if self.lower else cols.start >= rows.stop - 1)

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        if self._trusted(rows, cols):
            self.base.read(rows, cols, out)
        elif self._trusted(cols, rows) and (rows.stop <= cols.start or cols.stop <= rows.start):
            self.base.read(cols, rows, out.T)
            if out.dtype.kind == "c":
                np.conjugate(out, out=out)
        else:
            self.base.read(rows, cols, out)
            across = np.arange(cols.start, cols.stop)
            for band in strips(*out.shape):
                at = shift(band, rows.start)
                down = np.arange(at.start, at.stop)[:, None]
                mirror = out[:, band].copy() if rows == cols else self.base.block(cols, at)
                other = down < across if self.lower else down > across
                np.copyto(out[band], mirror.T.conj(), where=other)

    def known_zero(self, rows: slice, cols: slice) -> bool:
        if self._trusted(rows, cols):
            return self.base.known_zero(rows, cols)
        mirrored = self.base.known_zero(cols, rows)
        return mirrored and (self._trusted(cols, rows) or self.base.known_zero(rows, cols))


class WithUnitDiagonal(View):
    """A triangle of correlations without its ones. With a `gap` of 1 it has no room for them."""

    tag = "WithUnitDiagonal"

    def __init__(self, base: Source, half: str, gap: int) -> None:
        super().__init__(base, half, gap)
        self.shape = base.shape[0] + gap, base.shape[1] + gap
        self.down, self.across = (gap, 0) if half == "lower" else (0, gap)

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        out[...] = 0
        size = self.base.shape[0]
        inner = [
            slice(max(span.start, by), min(span.stop, size + by))
            for span, by in ((rows, self.down), (cols, self.across))
        ]
        if all(span.start < span.stop for span in inner):
            part = out[shift(inner[0], -rows.start), shift(inner[1], -cols.start)]
            self.base.read(shift(inner[0], -self.down), shift(inner[1], -self.across), part)
        out[on_diagonal(rows, cols)[1]] = 1
