"""z = L⁻¹(x − mean), and the distances and densities that follow from it."""

import math
from dataclasses import dataclass

import numpy as np

from blockmvn.algorithms.cholesky import Factorization
from blockmvn.algorithms.solving import forward
from blockmvn.algorithms.tables import Minus, RowSums, double, square
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.source import Source, Target
from blockmvn.tiles.step import Place, Runner, copy
from blockmvn.tiles.views import take


def whiten(run: Runner, factor: Factorization, x: Source, mean: Array | None, z: Target) -> None:
    centered = x if mean is None else Minus(x, mean)
    run.run(forward("whiten", factor.lower, take(centered, None, factor.order), z))


def _root(tile: Array, _: Place) -> Array:
    return np.asarray(np.sqrt(tile, out=tile))


@dataclass(frozen=True)
class _Density:
    constant: float
    weight: float

    def __call__(self, tile: Array, _: Place) -> Array:
        return np.asarray(-self.weight * (self.constant + tile))


def distances(
    run: Runner, factor: Factorization, x: Source, mean: Array | None, out: Target, *, density: bool
) -> None:
    """‖z‖ for each row, or with `density` the logarithm of the normal density."""
    grid = Grid(out.grid.rows, Grid.table(1, factor.rank, run.tile).cols)
    z = run.scratch("whitened", grid, double(factor.lower, x, mean))
    whiten(run, factor, x, mean, z)
    weight = 1.0 if factor.lower.dtype.kind == "c" else 0.5
    constant = factor.d * math.log(math.pi / weight) + factor.logdet
    finish = _Density(constant, weight) if density else _root
    run.run(copy("sum", RowSums(z, grid, square), out, finish))
    run.release(z)
