"""x = mean + z Rᵀ."""

from blockmvn.factors.root import Root
from blockmvn.matrices.normals import CircularNormals, Normals
from blockmvn.tiles.grid import Axis, Grid
from blockmvn.tiles.source import Source, Target
from blockmvn.tiles.step import Finish, Runner, copy


def sample(
    run: Runner, root: Root, out: Target, finish: Finish | None, seed: int, start: int
) -> None:
    z: Source = (CircularNormals if out.dtype.kind == "c" else Normals)(
        out.shape[0], root.rank, seed, start
    )
    rows, cols = out.grid.counts
    if rows <= 4 < cols and root.layout() is None:
        # So few rows are shared out by columns, and every task would draw them again.
        grid = Grid(out.grid.rows, Axis.regular(root.rank, out.grid.cols.tile))
        drawn = run.scratch("normals", grid, out.dtype)
        run.run(copy("draw", z, drawn))
        z = drawn
    root.color(run, z, out, finish)
    run.release(z)
