"""What precedes every call: its arguments are readied, and readers learn its run options."""

import functools
import inspect
import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, ParamSpec, TypeVar

from blockmvn.calls.guard import check_behind
from blockmvn.engine import machine
from blockmvn.engine.options import Options, ProcessMemory
from blockmvn.formats.spool import ReadBudget, read_budget, reading_within
from blockmvn.futures import resolved
from blockmvn.storage.locations import folder_at

P = ParamSpec("P")
T = TypeVar("T")


def reading_with(options: Options, out: Any) -> AbstractContextManager[None]:
    """Spools go to a local `scratch`, else beside a local `out`, else to the temporary folder."""
    outer, places = read_budget(), [options.scratch]
    if isinstance(out, str | os.PathLike) and "://" not in os.fspath(out):
        beside = os.path.dirname(os.path.abspath(os.path.expanduser(out)))
        places.append(beside if os.access(beside, os.W_OK) else None)
    scratch = next((place for place in places if place and "://" not in place), outer.scratch)
    taken = machine.resident() if isinstance(options.memory, ProcessMemory) else 0
    return reading_within(
        ReadBudget(scratch, options.memory or machine.default_memory(), taken, options.progress)
    )


def _spare_arguments(given: Mapping[str, Any]) -> None:
    """A small argument, such as a mean, is read at once, and its files are then forgotten."""
    values = [value for name, value in given.items() if name not in ("self", "options")]
    for out in (given.get("out"), given.get("factor")):
        if isinstance(out, str | os.PathLike) and (folder := folder_at(out)).present():
            check_behind(folder, os.fspath(out), values)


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
        options = defaults.updated(given.get("options", {}))
        if options.overwrite:
            _spare_arguments(given)
        with reading_with(options, given.get("out")):
            return call(*bound.args, **bound.kwargs)

    return wrapped
