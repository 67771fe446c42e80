"""Lists the public surface. `python tests/promises/surface.py` prints it, to add to surface.txt."""

import dataclasses
import inspect

import click
import numpy as np

import blockmvn as bm
from blockmvn.cli.main import cli
from blockmvn.engine.options import RunOptions

_ONCE_REQUIRED = {("plot", "out"), ("condition", "values")}


def _parameters(name, call):
    """A line for each parameter, so that a new optional one takes no line away."""
    for at, p in enumerate(
        p for p in inspect.signature(call).parameters.values() if p.name != "self"
    ):
        place = {p.KEYWORD_ONLY: "keyword", p.VAR_KEYWORD: "run options"}.get(
            p.kind, f"position {at}"
        )
        default = "" if p.default is p.empty else f" = {p.default!r}"
        yield f"{name}({place}: {p.name}{default})"
        if (name, p.name) in _ONCE_REQUIRED:
            yield f"{name}({place}: {p.name})"


def _commands(prefix, group):
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from _commands(f"{prefix} {name}", command)
            continue
        arguments = [p.name for p in command.params if isinstance(p, click.Argument)]
        for p in command.params:
            spelled = (
                f"argument {arguments.index(p.name)}"
                if p.name in arguments
                else " ".join(p.opts + p.secondary_opts)
            )
            yield f"{prefix} {name}: {spelled}; config key {p.name}{'; required' * p.required}"
            for choice in getattr(p.type, "choices", ()):
                yield f"{prefix} {name}: {spelled} {choice}"


def surface():
    yield from (f"run option {name}" for name in RunOptions.__annotations__)
    for name in bm.__all__:
        thing = getattr(bm, name)
        yield name
        if inspect.isfunction(thing):
            yield from _parameters(name, thing)
        elif issubclass(thing, Exception):
            yield from (
                f"{name} is a {base.__name__}"
                for base in thing.__mro__[1:-3]
                if base.__name__ != "InputError"
            )
        else:
            fields = (
                [f.name for f in dataclasses.fields(thing)]
                if dataclasses.is_dataclass(thing)
                else []
            )
            for member in sorted({*fields, *(m for m in dir(thing) if not m.startswith("_"))}):
                yield f"{name}.{member}"
                if inspect.isfunction(call := getattr(thing, member, None)):
                    yield from _parameters(f"{name}.{member}", call)
    # Objects that calls give, whose classes have no public name.
    left = bm.fit({"noise": bm.identity(3)}, [0, 2, 4]).leave_one_out()
    for what, thing in {"a sample": bm.simulate([[1]], 1, seed=1), "leave_one_out()": left}.items():
        own = set(dir(thing)) - {"origin", *dir(np.ndarray if what == "a sample" else object)}
        yield from (f"{what} has {member}" for member in own if not member.startswith("_"))
    yield from _commands("blockmvn", cli)


if __name__ == "__main__":
    print("\n".join(sorted(surface())))
