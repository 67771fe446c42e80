"""The distribution of some variables, given the values of the others."""

from dataclasses import dataclass, replace

import numpy as np

from blockmvn.algorithms import blocks, pivoting
from blockmvn.algorithms.blocks import Split
from blockmvn.algorithms.cholesky import Factorization, pivot_floor
from blockmvn.algorithms.factoring import Method, factorize
from blockmvn.algorithms.solving import backward
from blockmvn.algorithms.survey import Covariance, lower_share
from blockmvn.algorithms.tables import double, row_sums, square, times
from blockmvn.algorithms.whitening import whiten
from blockmvn.errors import InputError, OffSupportError
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.held import Small
from blockmvn.tiles.step import Runner
from blockmvn.tiles.triangle import FromHalf
from blockmvn.tiles.views import Window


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
    parts = blocks.split(run, sigma, given, rest, singular=True)
    factor = parts.leading
    z = run.scratch(
        "whitened", Grid.table(1, factor.rank, run.tile), double(factor.lower, values, mean)
    )
    try:
        whiten(run, factor, Small(values[None]), mean[given], z)
    except OffSupportError as error:
        raise _contradiction(run, sigma.part(given), factor, error.index) from None
    shift = times(run, z, parts.coupling, parts.grid, transpose=True)[0]
    others = replace(parts.rest, eliminated=len(given))
    variance = others.variances - row_sums(run, parts.coupling, parts.grid, square)
    pivoting.refuse_negative(others, variance, 0)
    floor = pivot_floor(sigma.axis.size, np.dtype(np.float64)) * others.variances
    return Conditioned(
        replace(parts, rest=others), mean[rest] + shift, np.where(variance > floor, variance, 0.0)
    )


def _contradiction(run: Runner, given: Covariance, factor: Factorization, row: int) -> InputError:
    """Names the variables that fix the one in a row of L, by their weights in its regression."""
    order = np.arange(factor.d) if factor.order is None else factor.order
    rank = factor.rank
    weights = run.scratch("weights", Grid.table(1, rank, run.tile), factor.lower.dtype)
    run.run(
        backward(
            "explain",
            factor.lower,
            Window(factor.lower, slice(row, row + 1), slice(0, rank)),
            weights,
        )
    )
    sizes = np.abs(weights.block()[0]) * np.sqrt(factor.variances[order[:rank]])
    others = [
        given.called(int(order[at]))
        for at in np.argsort(-sizes)[:4]
        if sizes[at] > 0.01 * sizes.max()
    ]
    return InputError(
        f"the values contradict each other: under {given.name}, {given.called(int(order[row]))} is "
        f"fixed by {' and '.join(others) or 'its mean'}, but was given another value. Drop one of "
        "them, or add a nugget."
    )


def conditional_factor(run: Runner, conditioned: Conditioned) -> Factorization:
    """The factor of S, whose pivots are judged against the variances before conditioning."""
    rest = conditioned.parts.rest
    grid = Grid.square(rest.axis.size, run.tile)
    first, dtype = np.zeros(len(grid.rows), np.int64), double(rest.source)
    schur = run.scratch("schur", grid, dtype, lower_share(first))
    run.run(blocks.schur_step(conditioned.parts, schur, mirror=False))
    s = replace(rest, source=FromHalf(schur, "lower"), first=first, axis=grid.rows)
    factor = factorize(run, s, Method(dtype), run.scratch)
    run.release(schur)
    return replace(factor, variances=conditioned.variance)
