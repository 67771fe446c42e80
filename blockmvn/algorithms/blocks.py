"""Σ = [A B; Bᵀ C], where A belongs to some variables and C to the rest."""

import math
from dataclasses import dataclass

from blockmvn.algorithms.cholesky import Factorization, cholesky
from blockmvn.algorithms.factoring import Method, factorize
from blockmvn.algorithms.pivoting import excused, remainder
from blockmvn.algorithms.solving import backward, forward
from blockmvn.algorithms.survey import Covariance, lower_share
from blockmvn.algorithms.tables import double
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.source import Source, Target
from blockmvn.tiles.step import Product, Runner, Step
from blockmvn.tiles.views import Mirrored, Window, conjugate, take


@dataclass(frozen=True)
class Split:
    leading: Factorization
    """A = L Lᵀ."""
    coupling: Source
    """H = Bᵀ L⁻ᵀ."""
    rest: Covariance
    """C."""

    @property
    def grid(self) -> Grid:
        tile = self.leading.tile
        return Grid.regular(self.coupling.shape, (tile, tile))


def split(
    run: Runner, sigma: Covariance, leading: Array, rest: Array, *, singular: bool = False
) -> Split:
    """If A may be `singular`, H has a column for each variable of A that the others do not fix."""
    a, dtype = sigma.part(leading), double(sigma.source)
    if singular:
        factor = factorize(run, a, Method(dtype), run.scratch)
    else:
        factor = cholesky(run, a, run.scratch("leading", a.grid, dtype, lower_share(a.first)))
    ordered = leading if factor.order is None else leading[factor.order]
    rank = factor.rank
    coupling = run.scratch("coupling", Grid.regular((len(rest), rank), (run.tile, run.tile)), dtype)
    run.run(
        forward(
            "couple", conjugate(factor.lower), take(sigma.source, rest, ordered[:rank]), coupling
        )
    )
    if rank < factor.d:
        below = Window(factor.lower, slice(rank, factor.d), slice(0, rank))
        # What has a variance of ε left can have a covariance of √ε.
        remainder(run, sigma, rest, ordered[rank:], coupling, below, math.sqrt(excused(a, rank)))
    return Split(factor, coupling, sigma.part(rest))


def schur_step(parts: Split, out: Target, *, mirror: bool = True) -> Step:
    """S[i,j] = C[i,j] − Σₖ H[i,k] H[j,k]ᵀ."""
    product = Product(parts.coupling, conjugate(parts.coupling), parts.grid.cols)
    target = Mirrored(out) if mirror else out
    return Step(
        "schur",
        out.grid,
        out.dtype,
        out=target,
        start=parts.rest.source,
        product=product,
        lower=True,
    )


def multiplier_step(parts: Split, out: Target) -> Step:
    """Bᵀ A⁻¹ = H L⁻¹."""
    return backward("multiplier", parts.leading.lower, parts.coupling, out)
