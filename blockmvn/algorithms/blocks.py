"""Σ = [A B; Bᵀ C], where A belongs to some variables and C to the rest."""

from dataclasses import dataclass

from blockmvn.algorithms.cholesky import Factorization, cholesky
from blockmvn.algorithms.solving import backward, forward
from blockmvn.algorithms.survey import Covariance, lower_share
from blockmvn.algorithms.tables import double
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.source import Source, Target
from blockmvn.tiles.step import Product, Runner, Step
from blockmvn.tiles.views import Mirrored, conjugate, take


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


def split(run: Runner, sigma: Covariance, leading: Array, rest: Array) -> Split:
    a, dtype = sigma.part(leading), double(sigma.source)
    lower = run.scratch("leading", a.grid, dtype, lower_share(a.first))
    coupling = run.scratch(
        "coupling", Grid.regular((len(rest), len(leading)), (run.tile, run.tile)), dtype
    )
    factor = cholesky(run, a, lower)
    run.run(forward("couple", conjugate(lower), take(sigma.source, rest, leading), coupling))
    return Split(factor, coupling, sigma.part(rest))


def schur_step(parts: Split, out: Target, *, mirror: bool = True) -> Step:
    """S[i,j] = C[i,j] − Σₖ H[i,k] H[j,k]ᵀ."""
    product = Product(parts.coupling, conjugate(parts.coupling), parts.grid.cols)
    target = Mirrored(out) if mirror else out
    return Step("schur", out.grid, out.dtype, target, parts.rest.source, product, lower=True)


def multiplier_step(parts: Split, out: Target) -> Step:
    """Bᵀ A⁻¹ = H L⁻¹."""
    return backward("multiplier", parts.leading.lower, parts.coupling, out)
