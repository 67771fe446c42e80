"""D + B F Bᴴ: a diagonal, and a few factors with loadings B and covariance F."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from blockmvn.tiles.composed import Composed
from blockmvn.tiles.grid import Array, length, on_diagonal, strips
from blockmvn.tiles.source import Source

_BAND = 2**18
"""Entries of the loadings that are held at once."""


class FactorModel(Composed):
    """Its `parts` are the loadings, side by side. Without any it is diagonal."""

    tag = "factor model"

    def __init__(
        self, diagonal: Array, loadings: Sequence[Source] = (), core: Array | None = None
    ) -> None:
        self.diagonal, self.core = diagonal, np.empty((0, 0)) if core is None else core
        super().__init__(loadings, diagonal, self.core)
        self.shape = len(diagonal), len(diagonal)
        self.structure = "diagonal plus low rank" if loadings else "diagonal"

    def _adopt(self, parts: Sequence[Source]) -> None:
        super()._adopt(parts)
        self.symmetric, self.dtype = True, np.result_type(self.dtype, self.core.dtype)
        self.workspace += 4 * _BAND * self.dtype.itemsize * bool(parts)

    def bands(self, span: slice) -> list[slice]:
        rows = max(1, min(_BAND // max(1, len(self.core)), 512))
        return [slice(at, min(at + rows, span.stop)) for at in range(span.start, span.stop, rows)]

    def loadings(self, rows: slice) -> Array:
        return np.hstack([part.block(rows) for part in self.parts], dtype=self.dtype)

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        if not self.parts:
            out[...] = 0
        for down in self.bands(rows) if self.parts else ():
            left = self.loadings(down) @ self.core
            part = out[down.start - rows.start : down.stop - rows.start]
            for across in self.bands(cols):
                at = slice(across.start - cols.start, across.stop - cols.start)
                part[:, at] = left @ self.loadings(across).T.conj()
        variables, places = on_diagonal(rows, cols)
        out[places] = out[places].real + self.diagonal[variables]

    def known_zero(self, rows: slice, cols: slice) -> bool:
        return not self.parts and max(rows.start, cols.start) >= min(rows.stop, cols.stop)

    def _whole(self) -> list[slice]:
        return list(strips(self.shape[0], len(self.core), _BAND)) if self.parts else []

    @cached_property
    def variances(self) -> Array:
        found = self.diagonal.copy()
        for rows in self._whole():
            b = self.loadings(rows)
            found[rows] += np.einsum("ij,ij->i", b @ self.core, b.conj()).real
        return found

    def known_diagonal(self) -> Array:
        return self.variances

    def subset(self, variables: Array) -> Source:
        loadings = [part.take(rows=variables) for part in self.parts]
        return FactorModel(self.diagonal[variables], loadings, self.core)

    def sparse(self) -> Any:
        from scipy.sparse import diags_array

        return None if self.parts else diags_array(self.diagonal, format="csr")

    def times(self, x: Array) -> Array:
        out = np.multiply(x, self.diagonal, dtype=np.result_type(x.dtype, self.dtype))
        scores = np.zeros((len(x), len(self.core)), out.dtype)
        for rows in self._whole():
            scores += x[:, rows] @ self.loadings(rows).conj()
        scores = scores @ self.core.T
        for rows in self._whole():
            b = self.loadings(rows)
            for some in strips(len(x), length(rows)):
                out[some, rows] += scores[some] @ b.T
        return out

    def scaled(self, weight: float) -> "FactorModel":
        return FactorModel(weight * self.diagonal, self.parts, weight * self.core)

    def plus(self, other: "FactorModel") -> "FactorModel":
        cores = [each.core for each in (self, other) if each.parts]
        core = block_diag(*cores) if cores else None
        return FactorModel(self.diagonal + other.diagonal, (*self.parts, *other.parts), core)


def as_diagonal(source: Source) -> Array | None:
    """Its diagonal, if it is known to have no other entries."""
    return source.diagonal if isinstance(source, FactorModel) and not source.parts else None
