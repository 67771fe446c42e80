"""What a tile is, and the product of two."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from blockmvn.tiles import blas
from blockmvn.tiles.grid import Array, Axis, strips


@dataclass(frozen=True)
class LowRank:
    """The tile u v."""

    u: Array
    v: Array

    @property
    def rank(self) -> int:
        return len(self.v)

    @property
    def nbytes(self) -> int:
        return self.u.nbytes + self.v.nbytes

    @property
    def T(self) -> "LowRank":
        return LowRank(self.v.T, self.u.T)

    def __getitem__(self, region: tuple[slice, slice]) -> "LowRank":
        return LowRank(self.u[region[0]], self.v[:, region[1]])


Tile: TypeAlias = Array | LowRank | None
"""Dense entries, two thin factors, or None for a tile of zeros."""


def is_zero(tile: Array) -> bool:
    return not (tile[-1, 0] or tile[0, -1] or any(tile[band].any() for band in strips(*tile.shape)))


def first_not_finite(tile: Array) -> tuple[int, int] | None:
    for band in strips(*tile.shape):
        finite = np.isfinite(tile[band])
        if not finite.all():
            i, j = np.unravel_index(finite.argmin(), finite.shape)
            return band.start + int(i), int(j)
    return None


def fill(out: Array, tile: Tile, rows: slice = slice(None), cols: slice = slice(None)) -> None:
    """Copy a part of `tile` to `out`."""
    part = None if tile is None else tile[rows, cols]
    if isinstance(part, LowRank):
        for band in strips(*out.shape):
            out[band] = part.u[band].astype(out.dtype, copy=False) @ part.v
    else:
        out[...] = 0 if part is None else part


def mirror_lower(tile: Array) -> None:
    """Make a square tile Hermitian from its lower triangle."""
    for band in strips(*tile.shape):
        tile[band, band.stop :] = tile[band.stop :, band].T.conj()
        below = np.tril(tile[band, band], -1)
        tile[band, band] = below + below.T.conj() + np.diag(tile[band, band].diagonal().real)


def _times(a: Array | LowRank, b: Array | LowRank) -> Array:
    """a b, where one of them is thin and dense."""
    if isinstance(a, LowRank):
        return _times(a.u, _times(a.v, b))
    if isinstance(b, LowRank):
        return _times(_times(a, b.u), b.v)
    product = np.empty((len(a), b.shape[1]), a.dtype)
    blas.gemm(product, a, b, beta=0.0)
    return product


def flush_tiny(tile: Array, scales: Array, *, lower: bool = False) -> None:
    """Zero what is negligible beside its row's scale, before products of it turn subnormal.

    A sample shows whether there is any: of a `lower` triangle, from the quarter below its middle.
    """
    tiny = 1e-15 if tile.real.itemsize == 4 else 1e-100
    half = len(tile) // 2
    rows, cols = slice(None, max(half - 1, 0) if lower else None, -31), half + 1 if lower else None
    sample = np.abs(tile[rows, :cols:29]) / scales[rows, None]
    if np.count_nonzero(sample < tiny**0.5):
        for band in strips(*tile.shape):
            tile[band][np.abs(tile[band]) < tiny * scales[band, None]] = 0


def add_product(total: Array, a: Tile, b: Tile, sign: float, *, upper: bool = False) -> None:
    """total += sign a b. With `upper`, b is upper triangular and most of its zeros are skipped."""
    if a is None or b is None:
        return
    if isinstance(a, LowRank) and isinstance(b, LowRank) and a.rank <= b.rank:
        blas.gemm(total, a.u, _times(a.v, b), sign)
    elif isinstance(b, LowRank):
        blas.gemm(total, _times(a, b.u), b.v, sign)
    elif isinstance(a, LowRank):
        blas.gemm(total, a.u, _times(a.v, b), sign)
    elif upper and len(a) > 1 and len(b) == b.shape[1] >= 256:
        for cols in Axis.regular(len(b), -(-len(b) // 32) * 8):
            blas.gemm(total[:, cols], a[:, : cols.stop], b[: cols.stop, cols], sign)
    else:
        blas.gemm(total, a, b, sign)


def add_gram(total: Array, a: Tile, sign: float) -> None:
    """The lower triangle of total += sign a aᵀ."""
    if isinstance(a, LowRank):
        add_product(total, a, a.T, sign)
    elif a is not None:
        blas.syrk(total, a, sign)
