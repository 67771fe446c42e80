"""Whether a tolerance can be kept, and what it hides."""

import math
from dataclasses import replace

import numpy as np

from blockmvn.errors import NotPositiveDefiniteError
from blockmvn.factors import compression, sensitivity
from blockmvn.factors.cholesky import Factorization
from blockmvn.matrices import rounding
from blockmvn.matrices.validation import Covariance, lower_share
from blockmvn.tiles.arithmetic import times
from blockmvn.tiles.source import DType, Portable
from blockmvn.tiles.step import Runner

_TURNS = 20
SINGULAR = 1e-8
"""A `weakest_share` up to this calls for the pivoted factor."""


def finest(dtype: DType) -> float:
    """The smallest tolerance that the arithmetic's rounding leaves room for."""
    return 1e-13 if np.finfo(dtype).bits == 64 else 1e-5


def finer(run: Runner, sigma: Covariance, dtype: DType, failed: float, index: int) -> float | None:
    """A tolerance below the one that `failed` at `index`, which keeps Σ definite.

    Three failures at one variable suggest that there is none. An `index` of −1 searches on.
    """
    failures = [index]
    while (failed := float(f"{failed / 10:.3g}")) >= finest(dtype):
        lower = run.scratch("tiles", sigma.grid, dtype, lower_share(sigma.first), True)
        try:
            factor = compression.compressed(run, sigma, lower, failed)
            return None if weakest_share(run, sigma, factor, failed) <= SINGULAR else failed
        except NotPositiveDefiniteError as error:
            failures.append(error.index)
        finally:
            run.release(lower)
        if index >= 0 and len(failures) > 2 and failures[-1] == failures[-3]:
            break
    return None


def weakest_share(run: Runner, sigma: Covariance, factor: Factorization, bound: float) -> float:
    """Σ's variance over L Lᵀ's in the direction where the tolerance matters most.

    The search is steepest descent, preconditioned by the factor. It finds a null vector of Σ.
    """
    formula = sigma.source.formula
    if formula and not sigma.flaw and formula.nugget > 30 * bound:
        return 1.0  # no eigenvalue is below the nugget
    if factor.least_pivot > min(factor.d * bound, 0.1):
        return 1.0
    smallest, vector = sensitivity.weakest(run, factor, 2)
    if smallest <= rounding.indistinct(factor.d, 0.0):
        return 0.0
    if smallest > 30 * bound:
        return 1.0
    run.reserve(80 * factor.d, "the estimate of errors")
    rows, share = vector / np.sqrt(factor.variances), math.inf
    for _ in range(_TURNS):
        images, halves = (
            times(run, Portable(rows), matrix, sigma.grid)
            for matrix in (sigma.source, factor.lower)
        )
        # Weights that make the rows orthonormal under L Lᵀ. A row that adds nothing gets none.
        turn, sizes, _ = np.linalg.svd(halves, full_matrices=False)
        kept = sizes > 1e-8 * sizes[0]
        basis = turn[:, kept] / sizes[kept]
        values, vectors = np.linalg.eigh(basis.T @ (rows @ images.T) @ basis)
        x, image = (basis @ vectors[:, 0] @ each for each in (rows, images))
        if abs(values[0]) <= rounding.indistinct(factor.d, 0.0) * (x * x @ factor.variances):
            return 0.0
        before, share = share, abs(float(values[0]))
        if share <= SINGULAR or share > 0.9 * before:
            break
        rows = np.vstack([x, sensitivity.solved(run, factor, image[None])[0] - values[0] * x])
    return share


def missed(tolerance: float, error: float) -> str:
    return f"tolerance={tolerance:g} cannot be kept: rounding leaves L Lᵀ up to {error:.2g} from Σ."


def uncompressed(factor: Factorization, tolerance: float) -> Factorization:
    varies = factor.variances > 0
    error = float((factor.unexplained[varies] / factor.variances[varies]).max(initial=0))
    said = missed(tolerance, error) if error > tolerance else "`tolerance` does not compress it."
    return replace(factor, caveat=f"{factor.caveat or ''} {said}".strip())
