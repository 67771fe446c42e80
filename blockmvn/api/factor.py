"""A Cholesky factor, and what it is for."""

from dataclasses import replace
from typing import Any, Unpack

from blockmvn import messages
from blockmvn.algorithms import sampling
from blockmvn.algorithms.cholesky import Factorization
from blockmvn.api.arguments import MatrixLike, is_path, mean_from, returned, rows_from, values_of
from blockmvn.api.delivery import deliver
from blockmvn.api.draws import Draws
from blockmvn.api.matrix import Matrix
from blockmvn.api.stored_factor import from_result
from blockmvn.engine.job import Job, Sizing
from blockmvn.engine.options import Options, RunOptions
from blockmvn.engine.resume import Request
from blockmvn.errors import InputError
from blockmvn.formats.reader import refuse_absent
from blockmvn.storage.locations import Location, folder_at
from blockmvn.storage.result import Result, read_record, read_result
from blockmvn.tiles.grid import Grid
from blockmvn.tiles.labelled import SQUARE, TABLE, Labelled
from blockmvn.tiles.views import Finite, Transposed, take


class Factor:
    """L with Σ = L Lᵀ. Get one from `cholesky` or `open_factor`."""

    def __init__(self, result: Result, options: Options) -> None:
        self._result, self._options = result, options
        self._factor: Factorization = from_result(result)
        self._lower: Labelled = result.arrays["data"]

    @property
    def lower(self) -> Matrix:
        """L, read when sliced."""
        return Matrix(self._lower, self._options)

    @property
    def upper(self) -> Matrix:
        """U = Lᵀ, read when sliced."""
        lower = self._lower
        upper = replace(lower, source=Transposed(lower.source), dims=SQUARE)
        return Matrix(upper, self._options)

    @property
    def logdet(self) -> float:
        """The natural logarithm of det Σ."""
        return self._factor.logdet

    @property
    def rank(self) -> int:
        return self._factor.rank

    @property
    def permutation(self) -> None:
        """The order in which variables were eliminated, or None if it is the user's."""
        return None

    @property
    def labels(self) -> list[str] | None:
        return list(self._factor.labels) if self._factor.labels else None

    def __repr__(self) -> str:
        where = messages.printable(self._lower.name) if self._lower.path else "temporary"
        return (
            f"<blockmvn.Factor of {self._factor.d:,} variables, rank {self.rank:,}, "
            f"logdet {self.logdet:.10g}, {self._lower.source.dtype}, {where}>"
        )

    def _sizing(self, n: int, *inputs: Labelled, returns: int | None = None) -> Sizing:
        """For a job on n rows that returns `returns` numbers, by default n × d."""
        factor, sources = self._factor, [array.source for array in (self._lower, *inputs)]
        itemsize = max(sources[0].dtype.itemsize, *(s.dtype.itemsize for s in sources))
        nbytes = (n * factor.d if returns is None else returns) * itemsize
        return Sizing(factor.d, sources, nbytes, itemsize, factor.tile, n)

    def sample(
        self,
        n: int,
        out: Location | None = None,
        *,
        mean: MatrixLike = None,
        seed: int | None = None,
        start: int = 0,
        **options: Unpack[RunOptions],
    ) -> Any:
        """Rows `start` to `start + n` of the seed's endless sample of N(mean, Σ)."""
        factor, run = self._factor, self._options.updated(options)
        draws = Draws.checked(factor.d, factor.labels, factor.lower.dtype, n, mean, seed, start)
        inputs = {"factor": self._lower, "mean": draws.mean}
        request = Request("sample", self._sizing(draws.n), inputs, draws.settings, True, draws.seed)
        return returned(
            deliver(request, lambda job: draws.draw(job, lambda: factor), out, run), out, run
        )

    def correlate(
        self,
        z: MatrixLike,
        out: Location | None = None,
        *,
        mean: MatrixLike = None,
        **options: Unpack[RunOptions],
    ) -> Any:
        """mean + z Lᵀ, for one row or many."""
        factor, run = self._factor, self._options.updated(options)
        rows, order = rows_from(z, "z", factor.d, factor.labels)
        center = mean_from(mean, factor.d, factor.labels)
        n, dtype = rows.source.shape[0], factor.lower.dtype

        def work(job: Job) -> Result:
            grid = Grid.table(n, factor.d, job.tile)
            x = job.result(grid, dtype)
            source = Finite(job.admit(rows.source, grid, reread=True), rows.name)
            job.run(
                sampling.correlate_step(
                    factor.lower,
                    source if order is None else take(source, None, order),
                    x,
                    values_of(center),
                )
            )
            return Result("correlated", {"data": Labelled(x, cols=factor.labels, dims=TABLE)})

        inputs = {"factor": self._lower, "z": rows, "mean": center}
        request = Request("correlate", self._sizing(n, rows), inputs)
        x = returned(deliver(request, work, out, run), out, run)
        return x[0] if rows.ndim == 1 and out is None else x


def open_factor(path: Location, **options: Unpack[RunOptions]) -> Factor:
    """A factor that `cholesky` stored. Run options become its defaults."""
    folder = folder_at(path)
    refuse_absent(folder, str(path))
    result = read_result(folder, str(path))
    if result is None or result.kind != "factor":
        holds = (
            f"a result of kind {messages.quote(result.kind)}" if result else "no blockmvn result"
        )
        raise InputError(
            f"{path} is not a stored factor: it holds {holds}. Make one with `cholesky`."
        )
    return Factor(result, Options().updated(options))


def as_factor(value: object) -> Factor | None:
    """`value` if it is a Factor or the path of one."""
    if isinstance(value, Factor):
        return value
    if is_path(value) and (read_record(folder_at(str(value))) or {}).get("kind") == "factor":
        return open_factor(str(value))
    return None
