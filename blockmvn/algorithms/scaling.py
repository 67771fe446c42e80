"""A covariance from correlations and standard deviations."""

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.tiles.grid import Array, shift, strips
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import Source
from blockmvn.tiles.views import View


class Scaled(View):
    """D A D, for a diagonal D."""

    def __init__(self, base: Source, scales: Array) -> None:
        super().__init__(base, scales)
        self.scales, self.symmetric = scales, base.symmetric
        self.dtype = np.result_type(base.dtype, np.float64)

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        self.base.read(rows, cols, out)
        for band in strips(*out.shape):
            # The scales are multiplied first, so that symmetry stays exact.
            out[band] *= np.outer(self.scales[shift(band, rows.start)], self.scales[cols])

    def known_zero(self, rows: slice, cols: slice) -> bool:
        return self.base.known_zero(rows, cols)


def on_diagonal(rows: slice, cols: slice) -> tuple[Array, tuple[Array, Array]]:
    """The variables whose diagonal entry is in a rectangle, and where in it they are."""
    variables = np.arange(max(rows.start, cols.start), min(rows.stop, cols.stop))
    return variables, (variables - rows.start, variables - cols.start)


class UnitDiagonal(View):
    """Correlations. A diagonal entry that is not 1 is refused when it is read."""

    def __init__(self, array: Labelled) -> None:
        super().__init__(array.source)
        self.name, self.labels, self.symmetric = array.name, array.labels, array.source.symmetric
        self.allowed = max(1e-6, 4 * array.precision)

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        self.base.read(rows, cols, out)
        variables, at = on_diagonal(rows, cols)
        if (wrong := np.abs(out[at] - 1) > self.allowed).any():
            first = int(wrong.argmax())
            raise InputError(
                f"{self.name} is not a correlation matrix: the diagonal is {out[at][first]:.6g}, "
                "not 1, "
                f"at {messages.variable(int(variables[first]), self.labels)}. "
                "If it is a covariance, use it as it is."
            )

    def known_zero(self, rows: slice, cols: slice) -> bool:
        return not len(on_diagonal(rows, cols)[0]) and self.base.known_zero(rows, cols)
