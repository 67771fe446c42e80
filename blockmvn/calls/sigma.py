"""Where an operation gets its factor: from an earlier call, or from its own job."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.calls.replays import Replays
from blockmvn.calls.request import Request
from blockmvn.engine.budget import Workload
from blockmvn.engine.job import Job
from blockmvn.engine.options import Options
from blockmvn.errors import InputError
from blockmvn.factors import advice, sensitivity, structured
from blockmvn.factors.choice import factorize
from blockmvn.factors.compressed import finest
from blockmvn.factors.root import Factorization, Method
from blockmvn.inputs.alignment import matching
from blockmvn.inputs.arrays import (
    MatrixLike,
    covariance_from,
    in_memory,
    load,
    mean_from,
    number,
    one_of,
    real,
)
from blockmvn.matrices.validation import lower_share, validated
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.labelled import Labelled, Labels
from blockmvn.tiles.source import DType, Portable

Inputs = dict[str, Labelled | None]


@dataclass(kw_only=True, eq=False)
class Sigma(ABC):
    """Σ as a call sees it: what is known before any work, and the way to its factor."""

    d: int
    labels: Labels | None
    dtype: DType
    inputs: Inputs
    settings: dict[str, Any] = field(default_factory=dict)
    mean: Array | None = None
    """The means that came with the covariance."""
    tile: int | None = None
    width: int | None = None
    """The rank, if it is known."""
    tolerance: float | None = None
    banded: bool = False
    """Its root is likely to have a structure, and so to work on bands of whole rows."""
    span: int = 0
    """The size of the largest matrix involved, if that is not d."""
    usual_tile: int | None = None
    """The tile size that the first job would have had without a budget."""
    sound: bool | None = None
    """Whether one pass showed that solves keep their digits."""
    extremes: sensitivity.Extremes | None = None

    def ordering_tile(self, job: Job) -> int:
        """The tile size that decides the order of elimination, which `memory` must not change."""
        if self.usual_tile is None:
            self.usual_tile = self.request("").workload.choose(job.options.tile, sys.maxsize)
        return job.settled("usual-tile", self.usual_tile)

    def warn_of_digits(self, job: Job, factor: Factorization, what: str) -> None:
        """After a solve. What it costs to know is spent once for each factor."""
        if not factor.rank:
            return
        if self.extremes is None:
            if self.sound is None:
                self.sound = sensitivity.plainly_sound(job, factor)
            if self.sound:
                return
            self.extremes = sensitivity.extremes(job, factor)
        self._tell_digits(factor, what)

    def _tell_digits(self, factor: Factorization, what: str) -> None:
        if self.extremes and (warning := advice.few_digits(what, factor, self.extremes)):
            messages.warn(warning)

    def replay(self, verb: str) -> Callable[[Array], Array] | None:
        """The root's `verb` for one real vector, where that is worth keeping."""
        return None

    def warn_again(self, operation: str) -> None:  # noqa: B027
        """Of digits, after a `replay`."""

    def center(self, mean: MatrixLike, beside: Labelled | None = None) -> Labelled | None:
        return mean_from(self.mean if mean is None else mean, self.d, self.labels, beside)

    def own_mean(self) -> Array | None:
        """The mean that belongs to the distribution, once it is factorized."""
        return None

    @abstractmethod
    def factorize(self, job: Job) -> Factorization: ...

    def request(
        self,
        operation: str,
        n: int = 0,
        inputs: Inputs | None = None,
        *,
        returns: int | None = None,
        **settings: Any,
    ) -> Request:
        """For a job on n rows that returns `returns` numbers, by default n × d."""
        inputs = {**self.inputs, **(inputs or {})}
        sources = [array.source for array in inputs.values() if array]
        itemsize = 16 if any(source.dtype.kind == "c" for source in sources) else 8
        nbytes = (n * self.d if returns is None else returns) * itemsize
        workload = Workload(
            self.span or self.d,
            sources,
            returns=nbytes,
            itemsize=itemsize,
            tile=self.tile,
            rows=n,
            compressed=bool(self.tolerance) and not self.banded,
            banded=self.banded,
        )
        return Request(operation, workload, inputs, settings={**self.settings, **settings})


class Factored(Sigma):
    """A covariance that an earlier call has factored."""

    def __init__(self, factor: Factorization, lower: Labelled, options: Options) -> None:
        super().__init__(
            d=factor.d,
            labels=factor.labels,
            dtype=factor.root.dtype,
            inputs={"factor": lower},
            mean=lower.mean,
            tile=factor.tile,
            width=factor.rank,
            banded=factor.root.layout() is not None,
        )
        self.factor, self._replays = factor, Replays(factor, lower, options)

    def replay(self, verb: str) -> Callable[[Array], Array] | None:
        # The first call goes the whole way, and finds out how many digits a solve has.
        return self._replays.of(verb) if self.sound or self.extremes else None

    def warn_again(self, operation: str) -> None:
        self._tell_digits(self.factor, f"the result of `{operation}`")

    def factorize(self, job: Job) -> Factorization:
        return self.factor.admitted(job)


def _precision(dtype: Any, stored: DType) -> DType:
    """`dtype` sets the precision only: a complex matrix stays complex."""
    try:
        asked = np.dtype("float64" if dtype is None else dtype)
    except TypeError:
        asked = np.dtype(object)
    if asked.char not in ("fdFD" if stored.kind == "c" else "fd"):
        raise InputError(f'dtype must be "float64" or "float32", not {dtype!r:.60}.')
    return np.result_type(asked, np.complex64) if stored.kind == "c" else asked.newbyteorder("=")


def _tolerance(tolerance: float, jitter: object, sigma: Labelled, dtype: DType) -> float:
    real(sigma, "`tolerance`")
    if jitter == "auto":
        raise InputError(
            'jitter="auto" cannot be combined with `tolerance`. Give the jitter as a number.'
        )
    if (tolerance := number("tolerance", tolerance, below=1)) < finest(dtype):
        raise InputError(
            f"tolerance must be at least {finest(dtype):g} in {dtype}, whose rounding is not much "
            "finer."
        )
    return tolerance


def _points(points: MatrixLike, sigma: Labelled) -> Labelled:
    table, d = real(load(points, "points"), "`points`"), sigma.shape[0]
    if table.shape[0] != d or not 0 < table.source.shape[1] <= 100:
        raise InputError(
            f"{table.name} has shape {table.shape}, but needs a few coordinates for each of "
            f"{d:,} variables."
        )
    order = matching(table.rows, sigma.labels, table.name, "the variables")
    values = in_memory(table).reshape(d, -1)
    return Labelled(
        Portable(values if order is None else values[order]), table.name, path=table.path
    )


class Unfactored(Sigma):
    """A covariance, and how to factor it."""

    def __init__(
        self,
        sigma: MatrixLike,
        jitter: float | str | None = None,
        dtype: Any = None,
        tolerance: float | None = None,
        points: MatrixLike = None,
    ) -> None:
        self.matrix = covariance_from(sigma)
        source = self.matrix.source
        dtype = _precision(dtype, source.dtype)
        if isinstance(jitter, str):
            one_of("jitter, if it is not a number,", jitter, ("auto",))
        elif jitter is not None:
            jitter = number("jitter", jitter, zero=True)
        if tolerance is not None:
            tolerance = _tolerance(tolerance, jitter, self.matrix, dtype)
        elif points is not None:
            raise InputError(
                "`points` order the variables for compression, so they need a `tolerance`."
            )
        places = None if points is None else _points(points, self.matrix)
        at = source.points if tolerance else None
        own = at.coordinates[at.rows] if at else None
        self.method = Method(
            dtype,
            jitter=None if isinstance(jitter, str) else jitter,
            tolerance=tolerance,
            points=places.source.block() if places else own,
            search_jitter=jitter == "auto",
        )
        super().__init__(
            d=self.matrix.shape[0],
            labels=self.matrix.labels,
            dtype=dtype,
            inputs={"sigma": self.matrix, "points": places},
            settings={"dtype": dtype.name, "jitter": jitter, "tolerance": tolerance},
            mean=self.matrix.mean,
            tolerance=tolerance,
            banded=structured.may_apply(source, self.method),
        )

    def factorize(self, job: Job, *, lasting: bool = False) -> Factorization:
        room = job.lasting if lasting else job.scratch
        grid = Grid.square(self.d, job.tile)
        stored = lasting and job.workspace.keeps
        plain = stored and structured.structure_of(self.matrix.source) == "toeplitz"
        if not self.tolerance and (plain or not self.banded):
            share = lower_share(job.envelope(self.matrix.source, grid.rows))
            job.expect(grid, self.dtype, share, lasting=lasting)
        method = replace(self.method, usual_tile=self.ordering_tile(job), stored=stored)
        factor = factorize(job, validated(job, self.matrix, entries=not self.banded), method, room)
        job.structure = factor.root.facts.get("structure")
        if factor.jitter is not None:
            messages.log.info(
                f"jitter {factor.jitter:g}: each variance was multiplied by 1 + jitter"
            )
        if warning := advice.on_factoring(self.matrix.name, factor):
            messages.warn(warning)
        return factor
