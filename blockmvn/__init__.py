"""Cholesky factors and multivariate normal samples for covariances too big for memory."""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from blockmvn.api.public import *  # noqa: F403

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    if name == "messages" or (name.startswith("_") and name != "__all__"):  # not public
        raise AttributeError(f"module 'blockmvn' has no attribute {name!r}")
    public = importlib.import_module("blockmvn.api.public")
    globals().update({key: getattr(public, key) for key in ("__all__", *public.__all__)})
    if name not in globals():
        raise AttributeError(f"module 'blockmvn' has no attribute {name!r}")
    return globals()[name]


# The command line loads the engine only when it has work, so that --help answers at once.
# A program loads it now, so that the memory of its first call does not go to imports.
if os.path.basename((sys.argv or [""])[0]) not in ("blockmvn", "-m"):
    __getattr__("__all__")
