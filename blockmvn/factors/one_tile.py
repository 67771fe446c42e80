"""The Cholesky factor of a small array about which there is nothing to say."""

import math
from typing import NamedTuple

from blockmvn.factors import triangular
from blockmvn.factors.root import Factorization
from blockmvn.matrices import rounding
from blockmvn.matrices.validation import plainly_symmetric
from blockmvn.tiles.grid import Array
from blockmvn.tiles.source import Source


class OneTile(NamedTuple):
    lower: Array
    variances: Array
    least_pivot: float

    @property
    def accuracy(self) -> float:
        return rounding.accuracy(self.variances, rounding.EPS / 2, self.lower.dtype)

    @property
    def logdet(self) -> float:
        return triangular.logdet_of(self.lower.diagonal())

    def factorization(self, lower: Source) -> Factorization:
        """As the steps would have made it, with `lower` holding its tile."""
        root = triangular.Triangular(lower, self.logdet)
        return Factorization(
            root, root.d, self.variances, None, self.accuracy, least_pivot=self.least_pivot
        )


def factored(sigma: Array) -> OneTile | None:
    """By the kernel of `cholesky_step`. None leaves to the steps whatever needs a closer look."""
    d, variances = len(sigma), sigma.diagonal().copy()
    if not 0 < variances.min() <= variances.max() < math.inf:
        return None
    # Any other NaN or infinity ends up in a pivot.
    tile = plainly_symmetric(sigma, variances)
    if tile is None or triangular.factor_tile(tile, variances) < d:
        return None
    found = OneTile(tile, variances, triangular.least_share(tile.diagonal(), variances))
    plain = triangular.plainly_definite(found.least_pivot, d, tile.dtype, lambda: found.accuracy)
    return found if plain else None
