"""x = mean + z Rᵀ."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from blockmvn.factors.root import Factorization, Root
from blockmvn.matrices.normals import CircularNormals, Normals
from blockmvn.tiles.grid import Array, Axis, Grid
from blockmvn.tiles.source import Source, Target
from blockmvn.tiles.step import Finish, Runner, copy


class Sampler(Protocol):
    """What draws rows of N(0, Σ), which need not be a factor."""

    @property
    def variances(self) -> Array: ...
    @property
    def facts(self) -> Mapping[str, Any]:
        """What the samples record about it."""

    @property
    def any_chunks(self) -> bool:
        """It can write to other columns of chunks than those of its `table`."""

    def table(self, n: int, tile: int) -> Grid: ...
    def draw(self, run: Runner, out: Target, finish: Finish | None, seed: int, start: int) -> None:
        """Rows `start` onward of the seed's endless sample, each passed through `finish`."""


@dataclass(frozen=True)
class Colored:
    """The sampler of a factor."""

    factor: Factorization

    @property
    def variances(self) -> Array:
        return self.factor.variances

    @property
    def facts(self) -> Mapping[str, Any]:
        return self.factor.facts

    @property
    def any_chunks(self) -> bool:
        return self.factor.root.layout() is not None

    def table(self, n: int, tile: int) -> Grid:
        return self.factor.root.table(n, tile)

    def draw(self, run: Runner, out: Target, finish: Finish | None, seed: int, start: int) -> None:
        sample(run, self.factor.root, out, finish, seed, start)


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
