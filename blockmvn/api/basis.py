"""Where an operation gets its factor: from an earlier call, or from its own job."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.algorithms.cholesky import Factorization
from blockmvn.algorithms.factoring import Method, factorize
from blockmvn.algorithms.survey import lower_share, survey
from blockmvn.api.arguments import MatrixLike, covariance_from, mean_from, number, one_of
from blockmvn.engine.job import Job, Sizing
from blockmvn.engine.resume import Request
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.labelled import Labelled, Labels
from blockmvn.tiles.source import DType
from blockmvn.tiles.step import envelope

Inputs = dict[str, Labelled | None]


class Basis(ABC):
    d: int
    labels: Labels | None
    dtype: DType
    inputs: Inputs
    settings: dict[str, Any]
    tile: int | None = None
    width: int | None = None
    """The rank, if it is known."""
    span: int = 0
    """The size of the largest matrix involved, if that is not d."""

    mean: Array | None = None
    """The means that came with the covariance."""

    def center(self, mean: MatrixLike) -> Labelled | None:
        return mean_from(self.mean if mean is None else mean, self.d, self.labels)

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
        sizing = Sizing(self.span or self.d, sources, nbytes, itemsize, self.tile, n)
        return Request(operation, sizing, inputs, {**self.settings, **settings})


class Ready(Basis):
    def __init__(self, factor: Factorization, lower: Labelled) -> None:
        self.factor, self.inputs, self.settings = factor, {"factor": lower}, {}
        self.width, self.mean = factor.rank, lower.mean
        self.d, self.labels, self.dtype, self.tile = (
            factor.d,
            factor.labels,
            factor.lower.dtype,
            factor.tile,
        )

    def factorize(self, job: Job) -> Factorization:
        return self.factor.admitted(job)


class Recipe(Basis):
    """A covariance, and how to factor it."""

    def __init__(self, sigma: MatrixLike, jitter: float | str | None = None) -> None:
        self.sigma = covariance_from(sigma)
        self.d, self.labels, self.mean = self.sigma.shape[0], self.sigma.labels, self.sigma.mean
        self.dtype = np.dtype(np.float64)
        if isinstance(jitter, str):
            one_of("jitter, if it is not a number,", jitter, ("auto",))
        elif jitter is not None:
            jitter = number("jitter", jitter, zero=True)
        self.method = Method(self.dtype, jitter)
        self.inputs, self.settings = (
            {"sigma": self.sigma},
            {"dtype": self.dtype.name, "jitter": jitter},
        )

    def factorize(self, job: Job, *, lasting: bool = False) -> Factorization:
        room = job.lasting if lasting else job.scratch
        grid = Grid.square(self.d, job.tile)
        job.expect(
            grid, self.dtype, lower_share(envelope(self.sigma.source, grid.rows)), lasting=lasting
        )
        factor = factorize(job, survey(job, self.sigma), self.method, room)
        if factor.jitter is not None:
            messages.log.info(
                f"jitter {factor.jitter:g}: each variance was multiplied by 1 + jitter"
            )
        if factor.rank < factor.d:
            messages.warn(
                f"{self.sigma.name} is singular, of rank {factor.rank:,} with {factor.d:,} "
                "variables. "
                "Its samples keep its exact linear relations."
            )
        return factor
