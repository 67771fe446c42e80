"""Data that a factor is applied to."""

from dataclasses import dataclass, replace

from blockmvn.engine.job import Job
from blockmvn.errors import InputError
from blockmvn.inputs.alignment import matching
from blockmvn.inputs.arrays import MatrixLike, load
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.labelled import Labelled, Labels
from blockmvn.tiles.names import chosen
from blockmvn.tiles.source import DType, Source, Target
from blockmvn.tiles.views import Finite, Flipped, Transposed


@dataclass(frozen=True)
class Rows:
    """Data as the engine takes it, one vector a row, and how to give a result the same shape."""

    array: Labelled
    order: Array | None
    """The column of each variable, where labels say that it is another."""
    columns: bool
    """The user's vectors are columns."""

    @classmethod
    def of(
        cls,
        value: MatrixLike,
        name: str,
        d: int,
        labels: Labels | None,
        *,
        columns: bool = False,
        or_width: int | None = None,
    ) -> "Rows":
        array = load(value, name, table=True)
        shape, vector = array.shape, array.ndim == 1
        # A file cannot always say that it is a vector, so a single line of d values is one.
        lone = array.path is not None and d > 1 and shape == ((1, d) if columns else (d, 1))
        if vector or columns != lone:
            array = replace(
                array, source=Transposed(array.source), rows=array.cols, cols=array.rows
            )
        if array.source.shape[1] not in (d, or_width):
            wanted = f"length {d:,}" if vector else f"{d:,} rows" if columns else f"{d:,} columns"
            way = " Pick them with `columns`, or name the column of ids with `index`."
            way = " Transpose it." if array.source.shape[0] == d else way * (not columns)
            raise InputError(
                f"{array.name} has shape {shape}, but it needs {wanted}, "
                f"one for each variable.{way * (not vector)}"
            )
        if lone:
            array = replace(array, ndim=1, rows=None)
        theirs = array.cols if array.source.shape[1] == d else None
        return cls(array, matching(theirs, labels, array.name, "the variables"), columns)

    @property
    def n(self) -> int:
        return self.array.source.shape[0]

    @property
    def variables(self) -> Labelled:
        """The data with a row for each variable."""
        return Labelled(Transposed(self.array.source), self.array.name, rows=self.array.cols)

    def admitted(self, job: Job) -> Source:
        source, name = self.array.source, self.array.name
        source = job.admit(source, Grid.table(*source.shape, job.tile), reread=True)
        # Positions in messages are the user's.
        checked = (
            Transposed(Finite(Transposed(source), name)) if self.columns else Finite(source, name)
        )
        return checked.take(cols=self.order)

    def result(
        self, job: Job, width: int, dtype: DType, labels: Labels | None, *, variables: bool = True
    ) -> tuple[Target, Labelled]:
        """Where to write `width` numbers for each row, and the same in the user's shape."""
        array, grid = self.array, Grid.table(self.n, width, job.tile)
        own = chosen(array.cols, self.order) if array.source.shape[1] == width else None
        labels, dim = (labels or own, "variable") if variables else (None, "component")
        if array.ndim == 2 and not self.columns:
            target = job.result(grid, dtype)
            return target, Labelled(target, rows=array.rows, cols=labels, dims=("sample", dim))
        target = job.result(grid.T, dtype, vector=array.ndim == 1)
        return Flipped(target), Labelled(
            target, rows=labels, cols=array.rows, ndim=array.ndim, dims=(dim, "column")
        )
