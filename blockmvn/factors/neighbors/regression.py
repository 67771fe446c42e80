"""One block's regression on its neighbours, from one small Cholesky factorization."""

from dataclasses import dataclass, replace

import numpy as np

from blockmvn.errors import NotPositiveDefiniteError
from blockmvn.factors.compressed import in_order, locality_order
from blockmvn.factors.neighbors.pages import Block
from blockmvn.matrices import rounding, spatial
from blockmvn.matrices.validation import Covariance
from blockmvn.tiles import blas
from blockmvn.tiles.arithmetic import double
from blockmvn.tiles.grid import STRIP, Array
from blockmvn.tiles.source import Held, Source
from blockmvn.tiles.step import Runner

ENTRY_COST = 600
"""Operations that BLAS does while a kernel computes one entry."""


def floor(count: int) -> float:
    """The share of a variance that is the rounding of a factorization of so many variables.

    All blocks of the usual sizes have the same.
    """
    return rounding.pivot_floor(max(count, 500), double())


@dataclass(frozen=True)
class Entries:
    """Those of Σ among any few variables, which are known by their places in some order."""

    source: Source
    variances: Array
    """Of the source's rows, with the jitter."""
    variables: Array
    """The row of the source for each place."""
    reading: int
    """Bytes that reading takes, besides copies of the block."""

    @classmethod
    def of(
        cls, run: Runner, sigma: Covariance, points: Array | None, variances: Array
    ) -> "Entries":
        """A stored matrix is first copied in an order by locality, so that few chunks are read."""
        source, variables = sigma.source, np.arange(sigma.axis.size)
        if source.subset(variables[:1]) or isinstance(source, Held):
            return cls(source, variances, variables, source.workspace)
        if points is not None and len(sigma.axis) > 2:
            order = locality_order(points, run.tile)
            source, variances = in_order(run, sigma, order).source, variances[order]
            variables = order.argsort()
        return cls(source, variances, variables, source.take(variables[::-1]).workspace)

    def ordered(self, order: Array) -> "Entries":
        return replace(self, variables=self.variables[order])

    def nbytes(self, count: int) -> int:
        """To work on so many variables."""
        return self.reading + 8 * ((3 + self.source.temporaries) * count**2 + 6 * STRIP)

    def among(self, places: Array, lift: float = 0.0) -> Array:
        """Their lower triangle, in column-major order."""
        variables = self.variables[places]
        lower = spatial.lower_among(self.source, variables)
        np.fill_diagonal(lower, self.variances[variables] * (1 + lift))
        return lower

    def paired(self, rows: Array, cols: Array) -> Array:
        """The covariance of each of `rows` with the one beside it in `cols`, which may repeat."""
        columns, at = np.unique(cols, return_inverse=True)
        return np.asarray(self.between(rows, columns)[np.arange(len(rows)), at])

    def between(self, rows: Array, cols: Array) -> Array:
        down, across = self.variables[rows], self.variables[cols]
        shared = spatial.across(self.source, down, across)
        both, i, j = np.intersect1d(down, across, True, return_indices=True)
        shared[i, j] = self.variances[both]
        return shared

    def factor(self, places: Array, count: int = 0) -> tuple[Array, float]:
        """What `blas.regress` leaves, and the least share of a variance that remained.

        Where rounding takes all of one, each variance gets that rounding added, and the share is 0.
        """
        least = floor(len(places))
        for lift in (0.0, least):
            lower = self.among(places, lift)
            variances = lower.diagonal().copy()
            if (good := blas.regress(lower, count)) == len(places):
                share = float((lower.diagonal() ** 2 / variances).min())
                if lift or share > least:
                    return lower, 0.0 if lift else share
        raise NotPositiveDefiniteError("", int(places[good]))

    def regression(self, near: Array, own: slice) -> tuple[Block, float]:
        places = np.concatenate([near, np.arange(own.start, own.stop)])
        lower, least = self.factor(places, len(near))
        return Block(places, lower[len(near) :]), least


def logdet(block: Block) -> float:
    return 2 * float(np.log(block.weights.diagonal(block.count)).sum())
