"""x = mean + z Lᵀ."""

from dataclasses import dataclass

from blockmvn.algorithms.cholesky import Factorization
from blockmvn.algorithms.normals import Normals
from blockmvn.tiles.grid import Array, Axis, Grid
from blockmvn.tiles.source import Source, Target
from blockmvn.tiles.step import Place, Product, Runner, Step, Terms, copy


@dataclass(frozen=True)
class AddMean:
    """Added last, so that a large mean does not round away the digits of the sum."""

    mean: Array

    def __call__(self, tile: Array, place: Place) -> Array:
        tile += self.mean[place.cols]
        return tile


def correlate_step(lower: Source, z: Source, out: Target, mean: Array | None) -> Step:
    """X[i,j] = mean[j] + Σₖ Z[i,k] L[j,k]ᵀ, for k ≤ j."""
    inner = Axis.regular(lower.shape[1], out.grid.cols.tile)
    product = Product(z, lower, inner, +1.0, Terms.THROUGH_J)
    finish = None if mean is None else AddMean(mean)
    return Step("sample", out.grid, out.dtype, out, product=product, finish=finish)


def sample(
    run: Runner, factor: Factorization, out: Target, mean: Array | None, seed: int, start: int
) -> None:
    z: Source = Normals(out.shape[0], factor.rank, seed, start)
    rows, cols = out.grid.counts
    if rows <= 4 < cols:
        # So few rows are shared out by columns, and every task would draw them again.
        grid = Grid(out.grid.rows, Axis.regular(factor.rank, out.grid.cols.tile))
        drawn = run.scratch("normals", grid, out.dtype)
        run.run(copy("draw", z, drawn))
        z = drawn
    run.run(correlate_step(factor.lower, z, out, mean))
    run.release(z)
