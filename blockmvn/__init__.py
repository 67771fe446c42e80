"""Cholesky factors and multivariate normal samples for covariances too big for memory."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from blockmvn.api.public import *  # noqa: F403

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    """The first public name loads the engine, before a call begins to count its memory.

    The command line asks for none until it has work, so that --help answers at once.
    """
    if name == "__all__" or not (name.startswith("_") or name == "messages"):
        api = importlib.import_module("blockmvn.api.public")
        public = {key: value for key, value in vars(api).items() if not key.startswith("_")}
        globals().update(public, __all__=sorted(public))
    if name not in globals():
        raise AttributeError(f"module 'blockmvn' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
