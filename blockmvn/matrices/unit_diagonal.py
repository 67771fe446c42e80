"""Correlations, checked to be such."""

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.tiles.grid import Array, on_diagonal
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.views import View


class UnitDiagonal(View):
    """Correlations. A diagonal entry that is not 1 is refused when it is read."""

    tag = "UnitDiagonal"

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
                f"not 1, at {messages.variable(int(variables[first]), self.labels)}. If it is a "
                "covariance, divide each row and column by its standard deviation."
            )

    def known_zero(self, rows: slice, cols: slice) -> bool:
        return not len(on_diagonal(rows, cols)[0]) and self.base.known_zero(rows, cols)
