"""The finish that turns normal samples into multivariate t, or into given margins."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from blockmvn.matrices.normals import Stream, Uniforms
from blockmvn.stats.margins.families import Margins
from blockmvn.tiles.arithmetic import add_to_rows
from blockmvn.tiles.grid import Array, strips
from blockmvn.tiles.step import Place


def t_scales(uniforms: Array, df: float) -> Array:
    """√(df / W), with W the chi-square quantile of each uniform."""
    return np.asarray(np.sqrt(df / np.maximum(2 * special.gammaincinv(df / 2, uniforms), 1e-280)))


def t_to_normal(t: Array, df: float) -> Array:
    """The z with the same tail probability."""
    return np.asarray(
        -np.sign(t) * special.ndtri(np.maximum(special.stdtr(df, -np.abs(t)), 1e-300))
    )


def normal_to_t(z: Array, df: float) -> Array:
    """The inverse of `t_to_normal`, cut off where a square would overflow."""
    t = special.stdtrit(df, np.maximum(special.ndtr(-np.abs(z)), 1e-300))
    return np.asarray(np.sign(z) * np.minimum(np.abs(t), 1e140))


@dataclass(frozen=True)
class Shape:
    seed: int
    start: int
    df: float | None
    margins: Margins | None
    spreads: Array
    mean: Array | None

    def __call__(self, tile: Array, place: Place) -> Array:
        if self.df:
            uniforms = Uniforms(place.rows.stop, 1, self.seed, self.start, Stream.SCALE)
            tile *= t_scales(uniforms.block(place.rows), self.df)
        if self.mean is not None:
            add_to_rows(tile, self.mean[place.cols])
        if self.margins:
            tile /= self.spreads[place.cols]
            for band in strips(*tile.shape) if self.df else ():
                tile[band] = t_to_normal(tile[band].astype(np.float64), self.df or 0.0)
            self.margins.apply(tile, place.cols)
        return tile
