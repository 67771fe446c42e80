"""The distribution of some variables, given the values of the others."""

from dataclasses import dataclass, replace

import numpy as np

from blockmvn.algorithms import blocks
from blockmvn.algorithms.blocks import Split
from blockmvn.algorithms.cholesky import Factorization, cholesky, pivot_floor
from blockmvn.algorithms.survey import Covariance, lower_share
from blockmvn.algorithms.tables import Small, double, row_sums, square, times
from blockmvn.algorithms.whitening import whiten
from blockmvn.errors import NotPositiveDefiniteError
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.step import Runner


@dataclass(frozen=True)
class Conditioned:
    parts: Split
    mean: Array
    variance: Array

    def admitted(self, run: Runner) -> "Conditioned":
        parts, rest = self.parts, self.parts.rest
        rest = replace(rest, source=run.admit(rest.source, rest.grid))
        parts = replace(parts, coupling=run.admit(parts.coupling, parts.grid), rest=rest)
        return replace(self, parts=parts)


def condition(
    run: Runner, sigma: Covariance, given: Array, values: Array, mean: Array
) -> Conditioned:
    """mean₂ + H L⁻¹(values − mean₁), and diag(C − H Hᵀ). `given` is sorted."""
    rest = np.setdiff1d(np.arange(sigma.axis.size), given)
    parts = blocks.split(run, sigma, given, rest)
    factor = parts.leading
    z = run.scratch(
        "whitened", Grid.table(1, factor.rank, run.tile), double(factor.lower, values, mean)
    )
    whiten(run, factor, Small(values[None]), mean[given], z)
    shift = times(run, z, parts.coupling, parts.grid, transpose=True)[0]
    prior = parts.rest.variances
    variance = prior - row_sums(run, parts.coupling, parts.grid, square)
    noise = pivot_floor(sigma.axis.size, np.dtype(np.float64)) * prior
    if (negative := variance < -noise).any():
        at = int(negative.argmax())
        raise NotPositiveDefiniteError(
            f"{sigma.name} is not positive semidefinite: given the {len(given):,} observed "
            f"variables, {parts.rest.called(at)} has variance {variance[at]:.3g}.",
            parts.rest.position(at),
        )
    return Conditioned(parts, mean[rest] + shift, np.where(variance > noise, variance, 0.0))


def conditional_factor(run: Runner, conditioned: Conditioned) -> Factorization:
    """The factor of S, whose pivots are judged against the variances before conditioning."""
    rest = conditioned.parts.rest
    grid = Grid.square(rest.axis.size, run.tile)
    first, dtype = np.zeros(len(grid.rows), np.int64), double(rest.source)
    schur = run.scratch("schur", grid, dtype, lower_share(first))
    lower = run.scratch("factor", grid, dtype, lower_share(first))
    run.run(blocks.schur_step(conditioned.parts, schur, mirror=False))
    factor = cholesky(run, replace(rest, source=schur, first=first, axis=grid.rows), lower)
    run.release(schur)
    return replace(factor, variances=conditioned.variance)
