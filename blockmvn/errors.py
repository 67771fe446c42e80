"""The errors and warnings that users meet."""

from typing import Any

import numpy as np


class BlockMVNError(Exception):
    """Any error that a user can cause. The message names the cause and the way out."""


class InputError(BlockMVNError, ValueError):
    """An argument or an input is wrong, so running the same call again cannot help."""


class BudgetError(BlockMVNError, ValueError):
    """The work does not fit the memory budget or the free disk."""


class StorageError(BlockMVNError, OSError):
    """Stored data is lost, damaged, locked or out of reach."""


class ClusterError(BlockMVNError):
    """The cluster is out of reach, or cannot run this work."""


class NotPositiveDefiniteError(InputError, np.linalg.LinAlgError):
    """The factorization failed at the variable `index`, counted from 0."""

    def __init__(self, message: str, index: int, share: float = 0.0) -> None:
        super().__init__(message)
        self.index = index
        self._share = share
        """What remained of the variable's variance, as a share of it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.index, self._share)


class OffSupportError(InputError):
    """A row of data breaks a linear relation that a singular covariance implies."""

    def __init__(self, message: str, index: int) -> None:
        super().__init__(message)
        self.index = index


class BlockMVNWarning(UserWarning):
    """The result is right, but something about the input is worth knowing."""
