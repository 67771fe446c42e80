"""What to draw, checked before any work begins."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from blockmvn.algorithms import sampling
from blockmvn.algorithms.cholesky import Factorization
from blockmvn.algorithms.normals import MOST_ROWS, STREAM_VERSION
from blockmvn.api.arguments import MatrixLike, mean_from, seed_from, values_of
from blockmvn.api.stored_factor import facts
from blockmvn.engine.job import Job
from blockmvn.engine.options import whole_number
from blockmvn.storage.result import Result
from blockmvn.tiles.grid import Grid
from blockmvn.tiles.labelled import TABLE, Labelled, Labels
from blockmvn.tiles.source import DType


@dataclass(frozen=True)
class Draws:
    n: int
    d: int
    dtype: DType
    mean: Labelled | None
    seed: int | None
    start: int

    @classmethod
    def checked(
        cls,
        d: int,
        labels: Labels | None,
        dtype: DType,
        n: int,
        mean: MatrixLike,
        seed: int | None,
        start: int,
    ) -> "Draws":
        n = whole_number("n", n, 0, MOST_ROWS)
        start = whole_number("start", start, 0, MOST_ROWS - n)
        return cls(n, d, dtype, mean_from(mean, d, labels), seed_from(seed), start)

    @property
    def settings(self) -> dict[str, Any]:
        return {"n": self.n, "start": self.start, "stream": STREAM_VERSION}

    def draw(self, job: Job, factorize: Callable[[], Factorization]) -> Result:
        """Room for the samples is found first, so that a lack of it shows before the long part."""
        out = job.result(Grid.table(self.n, self.d, job.tile), self.dtype)
        factor = factorize()
        sampling.sample(job, factor, out, values_of(self.mean), job.seed, self.start)
        labels = factor.labels or (self.mean.rows if self.mean else None)
        found = {**facts(factor), "n": self.n, "start": self.start, "seed": job.seed}
        return Result("samples", {"data": Labelled(out, cols=labels, dims=TABLE)}, found)
