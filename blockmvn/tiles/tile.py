"""What a tile is, and the product of two."""

from typing import TypeAlias

import numpy as np

from blockmvn.tiles import blas
from blockmvn.tiles.grid import Array, Axis, strips

Tile: TypeAlias = Array | None
"""Dense entries, or None for a tile of zeros."""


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
    out[...] = 0 if tile is None else tile[rows, cols]


def mirror_lower(tile: Array) -> None:
    """Make a square tile Hermitian from its lower triangle."""
    for band in strips(*tile.shape):
        tile[band, band.stop :] = tile[band.stop :, band].T.conj()
        below = np.tril(tile[band, band], -1)
        tile[band, band] = below + below.T.conj() + np.diag(tile[band, band].diagonal().real)


def add_product(total: Array, a: Tile, b: Tile, sign: float, *, upper: bool = False) -> None:
    """total += sign a b. With `upper`, b is upper triangular and most of its zeros are skipped."""
    if a is None or b is None:
        return
    if upper and len(a) > 1 and len(b) == b.shape[1] >= 256:
        for cols in Axis.regular(len(b), -(-len(b) // 32) * 8):
            blas.gemm(total[:, cols], a[:, : cols.stop], b[: cols.stop, cols], sign)
    else:
        blas.gemm(total, a, b, sign)


def add_gram(total: Array, a: Tile, sign: float) -> None:
    """The lower triangle of total += sign a aᵀ."""
    if a is not None:
        blas.syrk(total, a, sign)
