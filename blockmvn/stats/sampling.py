"""x = mean + z Lᵀ."""

from blockmvn.factors.cholesky import Factorization
from blockmvn.matrices.normals import CircularNormals, Normals
from blockmvn.tiles.arithmetic import reorder
from blockmvn.tiles.grid import Axis, Grid
from blockmvn.tiles.source import Source, Target
from blockmvn.tiles.step import Finish, Product, Runner, Step, Terms, copy


def correlate_step(lower: Source, z: Source, out: Target, finish: Finish | None) -> Step:
    """X[i,j] = finish(Σₖ Z[i,k] L[j,k]ᵀ), for k ≤ j."""
    inner = Axis.regular(lower.shape[1], out.grid.cols.tile)
    product = Product(z, lower, inner, sign=+1.0, terms=Terms.THROUGH_J)
    return Step("sample", out.grid, out.dtype, out=out, product=product, finish=finish)


def correlate(
    run: Runner, factor: Factorization, z: Source, out: Target, finish: Finish | None
) -> None:
    if factor.order is None:
        run.run(correlate_step(factor.lower, z, out, finish))
        return
    unordered = run.scratch("unordered", out.grid, out.dtype)
    run.run(correlate_step(factor.lower, z, unordered, None))
    reorder(run, unordered, out, None, factor.rows, finish)
    run.release(unordered)


def sample(
    run: Runner, factor: Factorization, out: Target, finish: Finish | None, seed: int, start: int
) -> None:
    z: Source = (CircularNormals if out.dtype.kind == "c" else Normals)(
        out.shape[0], factor.rank, seed, start
    )
    rows, cols = out.grid.counts
    if rows <= 4 < cols:
        # So few rows are shared out by columns, and every task would draw them again.
        grid = Grid(out.grid.rows, Axis.regular(factor.rank, out.grid.cols.tile))
        drawn = run.scratch("normals", grid, out.dtype)
        run.run(copy("draw", z, drawn))
        z = drawn
    correlate(run, factor, z, out, finish)
    run.release(z)
