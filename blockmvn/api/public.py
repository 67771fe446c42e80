"""Every public name."""

from blockmvn.api.factor import Factor, open_factor
from blockmvn.api.factorize import cholesky, simulate
from blockmvn.api.matrices import kernel, open, standard_normal, toeplitz
from blockmvn.api.matrix import Matrix
from blockmvn.errors import BlockMVNError, BlockMVNWarning, NotPositiveDefiniteError

__all__ = [
    "BlockMVNError",
    "BlockMVNWarning",
    "Factor",
    "Matrix",
    "NotPositiveDefiniteError",
    "cholesky",
    "kernel",
    "open",
    "open_factor",
    "simulate",
    "standard_normal",
    "toeplitz",
]
