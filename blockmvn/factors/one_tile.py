"""The Cholesky factor of a small array about which there is nothing to say."""

from dataclasses import dataclass

import numpy as np

from blockmvn.errors import NotPositiveDefiniteError
from blockmvn.factors import triangular
from blockmvn.factors.root import Factorization
from blockmvn.matrices import rounding
from blockmvn.matrices.validation import Covariance, plainly_symmetric
from blockmvn.tiles.grid import Array, Axis
from blockmvn.tiles.source import Held, Source
from blockmvn.tiles.step import Place

_FIRST = np.zeros(1, np.int64)


@dataclass(frozen=True)
class OneTile:
    lower: Array
    variances: Array
    least_pivot: float

    @property
    def accuracy(self) -> float:
        return rounding.accuracy(self.variances, rounding.EPS / 2, self.lower.dtype)

    def factorization(self, lower: Source) -> Factorization:
        """As the steps would have made it, with `lower` holding its tile."""
        root = triangular.Triangular(lower, triangular.logdet_of(self.lower.diagonal()))
        return Factorization(
            root, root.d, self.variances, None, self.accuracy, least_pivot=self.least_pivot
        )


def factored(sigma: Array) -> OneTile | None:
    """By the finish of `cholesky_step`. None leaves to the steps whatever needs a closer look."""
    d, variances = len(sigma), sigma.diagonal().copy()
    if (tile := plainly_symmetric(sigma, variances)) is None:
        return None
    checked = Covariance(Held(tile), variances, _FIRST, Axis((0, d)), "", None, 0.0)
    finish = triangular.Factoring(checked, rounding.pivot_floor(d, tile.dtype))
    try:
        finish(tile, Place(slice(0, d), slice(0, d), None, tile[:0]))
    except NotPositiveDefiniteError:
        return None
    found = OneTile(tile, variances, triangular.least_share(tile.diagonal(), variances))
    plain = triangular.plainly_definite(found.least_pivot, d, tile.dtype, lambda: found.accuracy)
    return found if plain else None
