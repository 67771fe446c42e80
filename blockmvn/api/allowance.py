"""Lets the readers of files see the run options of the call that opens them."""

import functools
import inspect
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ParamSpec, TypeVar

from blockmvn.engine import machine
from blockmvn.engine.options import Options, ProcessMemory
from blockmvn.formats.spool import Allowance, allowance, allowing
from blockmvn.futures import resolved

P = ParamSpec("P")
T = TypeVar("T")


def reading_with(options: Options, out: Any) -> AbstractContextManager[None]:
    """Spools go to a local `scratch`, else beside a local `out`, else to the temporary folder."""
    outer, places = allowance(), [options.scratch]
    if isinstance(out, str | os.PathLike) and "://" not in os.fspath(out):
        beside = os.path.dirname(os.path.abspath(os.path.expanduser(out)))
        places.append(beside if os.access(beside, os.W_OK) else None)
    scratch = next((place for place in places if place and "://" not in place), outer.scratch)
    taken = machine.resident() if isinstance(options.memory, ProcessMemory) else 0
    return allowing(
        Allowance(scratch, options.memory or machine.default_memory(), taken, options.progress)
    )


def opens_files(call: Callable[P, T]) -> Callable[P, T]:
    """For a function or method that takes run options as `**options`.

    Arguments that are futures or delayed calls are replaced by what they give.
    """
    signature = inspect.signature(call)

    @functools.wraps(call)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> T:
        bound = signature.bind(*arguments, **keywords)
        given = bound.arguments
        given.update({name: resolved(value, name) for name, value in given.items()})
        defaults = getattr(given.get("self"), "_options", Options())
        with reading_with(defaults.updated(given.get("options", {})), given.get("out")):
            return call(*bound.args, **bound.kwargs)

    return wrapped
