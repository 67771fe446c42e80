"""What every root of a covariance can do, and what is known about how one was made.

Data is in rows, so R z for each row z is Z Rᵀ. The `name` of a verb is shown beside its progress.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from blockmvn.errors import InputError
from blockmvn.matrices.toeplitz import identity
from blockmvn.tiles.arithmetic import double, row_sums, square
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.labelled import Labelled, Labels
from blockmvn.tiles.source import DType, Source, Target, digest
from blockmvn.tiles.step import Finish, Product, Runner
from blockmvn.tiles.views import Flipped


class Root(ABC):
    """Any d × rank matrix R with R Rᴴ = Σ. It need not be held as a matrix.

    Three verbs let it be sampled, stored and verified. `whiten` adds distances and densities, and
    `whiten_adjoint` adds solves. The others have defaults.
    """

    triangular = False
    """R is the Cholesky factor in the user's order, so that column j belongs to variable j."""
    floor = 0.0
    """No eigenvalue of the correlations is below it. Where it is known, no search is needed."""
    locality: int | None = None
    """If it is made from small blocks of Σ alone, about their size. `floor` is then theirs."""

    def __init__(self, shape: tuple[int, int], dtype: DType, logdet: float) -> None:
        (self.d, self.rank), self.shape, self.dtype = shape, shape, dtype
        self.logdet = logdet
        """Of Σ, and −∞ if that is singular."""
        self.facts: Mapping[str, Any] = {}
        """What it stores beside its arrays."""

    @property
    def by_neighbors(self) -> bool:
        """Whether it is a nearest-neighbour factor, which equals Σ only within its blocks."""
        return "neighbors" in self.facts

    @abstractmethod
    def color(self, run: Runner, z: Source, out: Target, finish: Finish | None = None) -> None:
        """finish(R z) for each row. Columns of z beyond `rank` are not used."""

    @abstractmethod
    def times(self, run: Runner, rows: Array, *, adjoint: bool = False) -> Array:
        """A few rows times R, or times Rᴴ, for the estimates of errors."""

    @abstractmethod
    def arrays(self) -> dict[str, Labelled]:
        """What it stores. Each matrix is already in its `Room`, and vectors are copied."""

    def whiten(self, run: Runner, x: Source, out: Target, name: str = "whiten") -> None:
        """R⁻¹ x for each row. A singular root looks only at its pivots."""
        self.refuse("whiten")

    def whiten_adjoint(self, run: Runner, z: Source, out: Target, name: str = "backward") -> None:
        """R⁻ᴴ z for each row."""
        self.refuse("solve")

    def solve(self, run: Runner, b: Source, out: Target) -> None:
        """Σ⁻¹ b = R⁻ᴴ R⁻¹ b for each row."""
        halfway = run.scratch("halfway", out.grid, out.dtype)
        self.whiten(run, b, halfway, "forward")
        self.whiten_adjoint(run, halfway, out)
        run.release(halfway)

    def inverse(self, run: Runner, out: Target) -> None:
        """Σ⁻¹."""
        self.solve(run, identity(self.d), Flipped(out))

    def precisions(self, run: Runner) -> Array:
        """The diagonal of Σ⁻¹, for a real root."""
        grid = Grid.square(self.d, run.tile)
        rows = run.scratch("inverse", grid, double())
        self.whiten(run, identity(self.d), rows, "invert")
        return row_sums(run, rows, grid, square)

    def conjugate(self) -> "Root":
        """The root of Σᵀ."""
        return self.refuse("condition") if self.dtype.kind == "c" else self

    def matrix(self) -> Source:
        """R, computed or read a rectangle at a time. Its identity stands for the root's."""
        return _Unformed(self)

    @property
    def order(self) -> Array:
        """The variables in the order of elimination. The first `rank` are the pivots."""
        return np.arange(self.d)

    @property
    def permutation(self) -> Array | None:
        """The order of R's rows that makes it triangular, unless it is so already."""
        return None if self.triangular else self.order

    def table(self, n: int, tile: int) -> Grid:
        """The chunks into which it writes n samples best."""
        return Grid.table(n, self.d, tile)

    def layout(self) -> dict[str, Any] | None:
        """How its `arrays` fit together, where their names do not say."""
        return None

    @property
    def core(self) -> "Root":
        """The square root of the pivots' covariance, in their order."""
        return self

    def fixed(self) -> Source:
        """The rows of R for the variables that the pivots fix, in their order."""
        self.refuse("whiten")

    def misfit(self, x: Source, z: Target) -> tuple[Source, Product | None]:
        """How far the fixed variables are from what z = R⁻¹ x makes them, as a step's two parts."""
        return x.take(cols=self.order[self.rank :]), Product(z, self.fixed(), z.grid.cols)

    def extensible(self) -> Source:
        """Dense tiles of L, which the factor of a larger matrix can begin with."""
        self.refuse("extend")

    def admitted(self, run: Runner, tile: int) -> "Root":
        """The same, with arrays that every worker of another job reads cheaply."""
        return self

    def release(self, run: Runner, *, failed: bool = False) -> None:
        for array in self.arrays().values():
            run.release(array.source, failed=failed)

    def refuse(self, verb: str) -> NoReturn:
        lack = f"this factor is {type(self).__name__}, which cannot {verb}. Use the dense matrix."
        raise InputError(_REFUSALS.get(verb, lack))


_REFUSALS = {
    "extend": "this factor is singular, compressed or otherwise no dense L, so new rows cannot be "
    "added to it. Factor the larger matrix with `cholesky`.",
    "substitute": "this factor's variables are reordered, so L is not triangular in your order. "
    "Use `solve` or `whiten`.",
}


class _Unformed(Source):
    """The matrix of a root that has no way to its entries."""

    laborious = True

    def __init__(self, root: Root) -> None:
        self.root, self.shape, self.dtype = root, root.shape, root.dtype

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        self.root.refuse("give its entries")

    def identity(self) -> str | None:
        parts = {name: array.identity() for name, array in self.root.arrays().items()}
        return digest(parts, self.root.facts) if all(parts.values()) else None


@dataclass(frozen=True)
class Factorization:
    """A root, with what is known about the matrix that it came from and how near to that it is."""

    root: Root
    tile: int
    variances: Array
    labels: Labels | None
    accuracy: float = 0.0
    """The relative rounding of Σ's entries."""
    error: float = 0.0
    """How far R Rᴴ may be from Σ beyond rounding, entry by entry on the correlation scale."""
    slack: Array | None = None
    """If Σ is valid only within its noise: R Rᴴ − Σ is at most √(slackᵢ slackⱼ)."""
    jitter: float | None = None
    least_pivot: float = 1.0
    """The smallest share of a variance that remained at its turn."""
    caveat: str | None = None
    """What the user should be told when it is made."""

    @property
    def d(self) -> int:
        return self.root.d

    @property
    def rank(self) -> int:
        return self.root.rank

    @property
    def facts(self) -> dict[str, Any]:
        """What results record about it."""
        root, jitter = self.root, {} if self.jitter is None else {"jitter": self.jitter}
        logdet = root.logdet if math.isfinite(root.logdet) else None
        return {"d": root.d, "rank": root.rank, "logdet": logdet, **jitter, **root.facts}

    @property
    def inexact(self) -> float:
        """How far R Rᴴ is from the matrix that was meant, before the arithmetic's own rounding."""
        return max(self.accuracy, float(self.root.facts.get("tolerance", 0.0)))

    @property
    def unexplained(self) -> Array:
        """How much of each variance R may miss."""
        return self.error * self.variances if self.slack is None else self.slack

    def admitted(self, run: Runner) -> "Factorization":
        return replace(self, root=self.root.admitted(run, self.tile))


@dataclass(frozen=True)
class Method:
    """The options that decide which root a covariance gets."""

    dtype: DType
    jitter: float | None = None
    tolerance: float | None = None
    points: Array | None = None
    """Where the variables are: to order them for a tolerance, or to find their neighbours."""
    neighbors: int | None = None
    search_jitter: bool = False
    usual_tile: int | None = None
    """The tile size without a budget. It decides the order of elimination, and so the samples."""
    stored: bool = False
    """The root's `Room` is a result on disk."""


Room = Callable[[str, Grid, DType, float, bool], Target]
"""Gives the place of one of a root's `arrays`. It takes the arguments of `Runner.scratch`."""
