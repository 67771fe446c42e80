"""Every public name."""

from blockmvn.api.conditional import Conditional, condition
from blockmvn.api.dependence import iman_conover, latent_correlation
from blockmvn.api.estimate import covariance
from blockmvn.api.factor import Factor, open_factor
from blockmvn.api.factorize import cholesky, simulate
from blockmvn.api.matrices import from_correlation, kernel, open, standard_normal, toeplitz
from blockmvn.api.matrix import Matrix
from blockmvn.api.partition import BlockLDL, block_ldl, schur
from blockmvn.api.plotting import plot
from blockmvn.api.validity import Repair, diagnose, repair
from blockmvn.api.verification import Verification, verify
from blockmvn.errors import BlockMVNError, BlockMVNWarning, NotPositiveDefiniteError
from blockmvn.inputs.margins import empirical
from blockmvn.stats.diagnosis import Diagnosis

__all__ = [
    "BlockLDL",
    "BlockMVNError",
    "BlockMVNWarning",
    "Conditional",
    "Diagnosis",
    "Factor",
    "Matrix",
    "NotPositiveDefiniteError",
    "Repair",
    "Verification",
    "block_ldl",
    "cholesky",
    "condition",
    "covariance",
    "diagnose",
    "empirical",
    "from_correlation",
    "iman_conover",
    "kernel",
    "latent_correlation",
    "open",
    "open_factor",
    "plot",
    "repair",
    "schur",
    "simulate",
    "standard_normal",
    "toeplitz",
    "verify",
]
