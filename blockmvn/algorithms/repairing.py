"""Valid matrices near an invalid one. Each keeps the variances."""

from dataclasses import dataclass, replace

import numpy as np

from blockmvn import messages
from blockmvn.algorithms import nearest, pivoting
from blockmvn.algorithms.spectrum import Spectrum
from blockmvn.algorithms.survey import Covariance
from blockmvn.algorithms.tables import row_sums, square
from blockmvn.tiles.held import Held
from blockmvn.tiles.source import Source
from blockmvn.tiles.step import Runner
from blockmvn.tiles.views import Rediagonalized, Scaled


@dataclass(frozen=True)
class Repaired:
    source: Source
    distance: float
    """In the Frobenius norm, on the correlation scale."""
    alpha: float | None = None


def _correlations(sigma: Covariance) -> Covariance:
    """A constant counts as uncorrelated with the rest."""
    pivoting.refuse_negative(sigma, sigma.variances, 0)
    scales = 1 / np.sqrt(np.where(sigma.variances > 0, sigma.variances, np.inf))
    return replace(sigma, source=Scaled(sigma.source, scales)).with_diagonal(np.ones(len(scales)))


def _constants_cleared(sigma: Covariance) -> Source:
    varies = sigma.variances > 0
    return sigma.source if varies.all() else Scaled(sigma.source, varies.astype(float))


def shrink(run: Runner, sigma: Covariance, floor: float) -> Repaired:
    """(1 − α) R + α I has the eigenvalues (1 − α) λ + α, so the smallest λ gives α."""
    r = _correlations(sigma)
    lowest = Spectrum(run, r).smallest(unless_above=floor)
    if lowest is None:
        return Repaired(_constants_cleared(sigma), 0.0, 0.0)
    least = lowest.value - min(lowest.residual, 1e-6 * abs(lowest.value))
    alpha = (floor - least) / (1 - least)
    off_diagonal = r.with_diagonal(np.zeros(r.axis.size)).source
    norm = float(np.sqrt(row_sums(run, off_diagonal, r.grid, square).sum()))
    return Repaired(
        Rediagonalized(_constants_cleared(sigma), sigma.variances, 1 - alpha), alpha * norm, alpha
    )


def to_nearest(sigma: Covariance, floor: float, shown: bool) -> Repaired:
    def report(gap: float) -> None:
        if shown:
            messages.log.info(f"nearest: the diagonal is within {gap:.1e} of 1")

    r = _correlations(sigma).source.block()
    x = nearest.nearest_correlation(r, floor, report)
    if x is None:
        return Repaired(_constants_cleared(sigma), 0.0)
    r -= x
    return Repaired(
        Rediagonalized(Scaled(Held(x), np.sqrt(sigma.variances)), sigma.variances),
        float(np.linalg.norm(r)),
    )
