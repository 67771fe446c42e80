"""What surrounds every command: its options, its messages, its report and its exit status."""

import functools
import gc
import json
import logging
import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn

import click

import blockmvn as bm
from blockmvn.cli import flags
from blockmvn.cli.description import described, is_description
from blockmvn.cli.flags import Decorator

Report = Mapping[str, Any]
Action = Callable[["Arguments"], Report]
_SIZES = ("memory", "peak_memory", "disk", "free_disk")
_ALWAYS = ("d", "seconds", "seed", "logdet", "rank")


_EXAMPLES = """\b
Examples:
  blockmvn generate toeplitz 20000 -o sigma.zarr
  blockmvn plan sigma.zarr -n 1000 --memory 512MiB
  blockmvn simulate sigma.zarr -n 1000 -o samples.zarr --seed 1 --memory 512MiB
  blockmvn run configs/demo.toml

Exit status: 0 done, 1 refused or failed, 2 wrong call, 130 interrupted.
"""


@click.group(epilog=_EXAMPLES, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(bm.__version__, prog_name="blockmvn")
def cli() -> None:
    """Factor and sample covariance matrices too big for memory."""


def is_file(value: object) -> bool:
    return isinstance(value, str) and ("://" in value or os.path.exists(os.path.expanduser(value)))


class Arguments:
    """The values of a command's parameters, as attributes."""

    def __init__(self, values: dict[str, Any], indexed: bool = False) -> None:
        self._values, self._indexed = values, indexed

    def __getattr__(self, name: str) -> Any:
        return self._values[name]

    __getitem__ = __getattr__

    def replaced(self, **values: Any) -> "Arguments":
        return Arguments(self._values | values, self._indexed)

    def given(self, *names: str) -> dict[str, Any]:
        return {name: self._values[name] for name in names if self._values.get(name) is not None}

    @functools.cached_property
    def run(self) -> dict[str, Any]:
        """The run options, as keywords."""
        from blockmvn.api.commands import process_memory

        options = {"progress": sys.stderr.isatty(), **self.given(*flags.RUNNING)}
        if "memory" in options:
            options["memory"] = process_memory(options["memory"])
        return options

    def _index(self) -> Any:
        index = self._values.get("index")
        return False if [str(x).lower() for x in index or ()] == ["false"] else index

    def opened(self, path: str, **reading: Any) -> Any:
        """A file other than the table that --columns is about. It may lack the --index."""
        from blockmvn.api import commands

        if self._index() is None or commands.is_factor(path):
            return commands.open_as(path, **reading) if reading else path
        matrix = commands.open_as(path, index=self._index(), index_if_there=True, **reading)
        self._indexed |= "index" in matrix.attrs
        return matrix

    def open_side_files(self) -> None:
        """With --index, before the main file, which needs that column only if these lack it."""
        # The points of a plot are the table that --columns is about.
        sides = ["mean", "sd", "values"] + ["points"] * ("row" not in self._values)
        for key, path in self.given(*sides).items() if self._index() is not None else ():
            if is_file(path):
                own = self._values.get("value_column") if key == "values" else None
                self._values[key] = self.opened(path, columns=own, vector=key != "points")

    def table(self, path: str, *flags: str, **reading: Any) -> Any:
        """The file that --columns is about, opened as those and more flags say."""
        from blockmvn.api import commands

        reading |= self.given("columns", *flags)
        served = self._indexed or self._index() is False
        if self._index() is not None and not (served and commands.is_factor(path)):
            reading |= {"index": self._index(), "index_if_there": self._indexed}
        return commands.open_as(path, **reading) if set(reading) - {"table", "groups"} else path

    def matrix(self, path: str, *, main: bool = True) -> Any:
        """A covariance, opened as the flags say. A stored factor stays a path."""
        if is_description(path):
            if stray := self.given(*flags.READING, *["columns"] * main):
                raise click.UsageError(f"--{next(iter(stray))} goes in {path}, beside its file.")
            matrix = described(path)
        elif main:
            matrix = self.table(path, *flags.READING)
        else:
            matrix = self.opened(path, **self.given(*flags.READING))
        return bm.from_correlation(matrix, self.sd) if self.given("sd") else matrix

    def matrix_or_kernel(self, path: str) -> Any:
        """The same, or with --model the kernel of the points in it, which is never written out."""
        if not self.given("model"):
            if stray := self.given("columns", *flags.KERNEL):
                raise click.UsageError(f"--{next(iter(stray))} goes with --model.")
            return self.matrix(path)
        if self.range is None:
            raise click.UsageError("Missing option '--range'.")
        points = bm.open(self.table(path, "name", *flags.TEXT))
        sigma = bm.kernel(points, self.model, **self.given(*flags.KERNEL))
        return bm.from_correlation(sigma, self.sd) if self.given("sd") else sigma

    def distributions(self) -> Any:
        margins = list(self.margins or ())
        return margins[0] if len(margins) == 1 else margins or None

    def call(self, function: Callable[..., Any], *inputs: Any, **settings: Any) -> Any:
        return function(*inputs, self.out, **settings, **self.run)

    def write(self, function: Callable[..., Any], *inputs: Any, **settings: Any) -> Report:
        """Make a call that writes a Matrix to --out."""
        return self.written(self.call(function, *inputs, **settings))

    def written(self, result: Any, **more: Any) -> Report:
        facts = {key: value for key, value in result.attrs.items() if key not in ("format", "kind")}
        return {
            "out": self.out,
            "shape": list(result.shape),
            "d": result.shape[-1],
            **facts,
            **more,
        }


def _say(text: str) -> None:
    from blockmvn.messages import printable

    click.echo(printable(text), err=True)


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _say(record.getMessage())


@contextmanager
def _messages_to_stderr() -> Iterator[None]:
    log, handler = logging.getLogger("blockmvn"), _Stderr()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _plain(value: Any) -> Any:
    """JSON has no infinity, so that becomes null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _shown(key: str, value: Any) -> str:
    from blockmvn import messages

    if key in _SIZES:
        return messages.size(value)
    if key in ("shape", "chunks") and isinstance(value, list):
        return " × ".join(f"{size:,}" for size in value)
    if isinstance(value, list | tuple):
        rest = f", ... ({len(value):,} in all)" if len(value) > 10 else ""
        mark = "; " if value and isinstance(value[0], tuple) else ", "
        return mark.join(_shown("", item) for item in value[:10]) + rest
    return f"{value:.12g}" if isinstance(value, float) else messages.printable(str(value))


def _print(report: Report, as_json: bool, *, to_stdout: bool) -> None:
    text, report = report.get("text"), {key: x for key, x in report.items() if key != "text"}
    found = {key: value for key, value in report.items() if value is not None and value != []}
    if text and not as_json:
        click.echo(text)
        return
    if as_json:
        click.echo(json.dumps(_plain({**dict.fromkeys(_ALWAYS), **report})))
    elif to_stdout:
        del found["seconds"]
        width = max(map(len, found))
        for key, value in found.items():
            click.echo(f"{key.replace('_', ' '):<{width}}  {_shown(key, value)}")
    if "out" in found and not (to_stdout or text):
        skipped: tuple[str, ...] = (
            "out",
            "seconds",
            "format",
            "kind",
            "d",
            "n",
            "start",
            "tile",
            "error_bound",
        )
        skipped = skipped[: -1 if "embedding" in found else None]
        facts = [f"{k} {_shown(k, v)}" for k, v in found.items() if k not in skipped]
        _say(f"{found['out']}: {', '.join(facts) or 'done'} ({found['seconds']:.1f} s)")


def command(
    example: str, *parameters: Decorator, last: Decorator = flags.running, group: click.Group = cli
) -> Callable[[Action], click.Command]:
    """Adds a command that is named after its function, and takes the run options `last`."""

    def add(action: Action) -> click.Command:
        run = functools.wraps(action)(lambda **values: _reported(action, values))
        name = action.__name__.replace("_", "-")
        return group.command(name, epilog=example)(flags.together(*parameters, last)(run))

    return add


def _reported(action: Action, values: dict[str, Any]) -> Report:
    """Run a command, and print its report: on stdout, or as a summary if it wrote a result."""
    from blockmvn.api.commands import reading

    if not gc.isenabled():  # `main` has paused it for the imports
        gc.freeze()
        gc.enable()
    try:
        with _messages_to_stderr():
            args = Arguments(values)
            with reading(values.get("out"), **args.run):
                began = time.perf_counter()
                args.open_side_files()
                found = action(args)
            report = {**found, "seconds": round(time.perf_counter() - began, 3)}
    except (bm.BlockMVNError, OSError) as error:
        _fail(str(error))
    except MemoryError:
        _fail("the machine ran out of memory. Lower --memory, or close other programs.")
    # A config that runs with --json prints one object for all its steps.
    if not (click.get_current_context().obj or {}).get("collect"):
        _print(report, values["json"], to_stdout="out" not in report)
    if report.get("ok") is False:
        _fail(report["problems"][0])
    return report


def _fail(message: str) -> NoReturn:
    _say(f"error: {message}")
    raise click.exceptions.Exit(1) from None
