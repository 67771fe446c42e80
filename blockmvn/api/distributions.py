"""Margins given as observed values, or as text. Text is parsed, and never evaluated."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.formats.spool import read_budget
from blockmvn.inputs.arrays import MatrixLike, load, real, unique
from blockmvn.stats.margins.families import BYTES_A_LEVEL, Margins, Tabled

_CALL = re.compile(r"\s*([a-z_0-9]+)\s*(?:\((.*)\))?\s*", re.S)


def empirical(x: MatrixLike) -> Margins:
    """Margins that take each column's observed values, as often as they occur. NaN is skipped."""
    table = real(load(x, "x", table=True), "empirical")
    n, d = table.source.shape
    read_budget().need(
        n * (24 * d + BYTES_A_LEVEL), table.name, "is held in memory to serve as margins"
    )
    tables = []
    for at, column in enumerate(table.source.block().T):
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        if not len(values) or np.isinf(values).any():
            raise InputError(
                f"in {table.name}, {messages.variable(at, table.cols)} is empty or has infinity. "
                "Correct it."
            )
        tables.append(Tabled.table(values, counts))
    return Margins([(Tabled.of(tables), np.arange(d))], unique(table.cols, table.name), table.paths)


@dataclass(frozen=True)
class _Frozen:
    """What a frozen scipy.stats distribution says, without the cost of making one."""

    dist: Any
    args: Sequence[Any]
    kwds: Mapping[str, Any]


def _value(word: str, folder: str) -> float | str:
    """A number, or else a path, which in a config is relative to its `folder`."""
    try:
        return float(word)
    except ValueError:
        path = word.strip().strip("\"'")
        return path if "://" in path else os.path.join(folder, path)


def _arguments(text: str, folder: str) -> tuple[list[Any], dict[str, Any]]:
    args, kwds = [], {}
    for item in filter(None, map(str.strip, text.split(","))):
        if re.match(r"\w+\s*=", item):
            key, _, word = item.partition("=")
            kwds[key.strip()] = _value(word, folder)
        else:
            args.append(_value(item, folder))
    return args, kwds


def parse_margin(text: str) -> Any:
    """name(value, key=value), where a value is a number or the path of a vector."""
    from scipy import stats  # slow to load

    if not (match := _CALL.fullmatch(text)):
        raise InputError(
            f"the margin {messages.quote(text)} should look like lognorm(s=0.5) or "
            "bernoulli(p=p.csv)."
        )
    name = match[1]
    args, kwds = _arguments(match[2] or "", getattr(text, "folder", ""))
    if name == "empirical" and len(args) == 1 and not kwds:
        return empirical(args[0])
    if name == "ordinal":
        probabilities = not kwds and all(isinstance(p, float) and p >= 0 for p in args)
        if not probabilities or abs(sum(args) - 1) > 1e-6:
            raise InputError(
                f"{messages.quote(text)} needs the probabilities of 0, 1, 2, ..., which add up "
                "to 1."
            )
        return stats.rv_discrete(values=(np.arange(len(args)), np.array(args) / sum(args)))
    if not isinstance(dist := vars(stats).get(name), stats.rv_continuous | stats.rv_discrete):
        raise InputError(
            f"{messages.quote(name)} is not a distribution. Use a name from scipy.stats, such "
            "as lognorm, gamma, poisson or bernoulli, or else ordinal(p0, p1, ...) or "
            "empirical(FILE)."
        )
    return _Frozen(dist, args, kwds)
