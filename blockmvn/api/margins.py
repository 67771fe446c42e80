"""From the distributions that users name to margins. Text is parsed, and never evaluated."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.algorithms.margins import Continuous, Counts, Family, Margins, Tabled
from blockmvn.api.arguments import MatrixLike, load, matching, real, unique, vector_from
from blockmvn.errors import InputError
from blockmvn.formats.spool import allowance
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import Labelled, Labels
from blockmvn.tiles.source import Source

_CALL = re.compile(r"\s*([a-z_0-9]+)\s*(?:\((.*)\))?\s*", re.S)


def empirical(x: MatrixLike) -> Margins:
    """Margins that take each column's observed values, as often as they occur. NaN is skipped."""
    table = real(load(x, "x", table=True), "empirical")
    n, d = table.source.shape
    allowance().need(32 * n * d, table.name, "is held in memory to serve as margins")
    tables = []
    for at, column in enumerate(table.source.block().T):
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        if not len(values) or np.isinf(values).any():
            raise InputError(
                f"in {table.name}, {messages.variable(at, table.cols)} is empty or has infinity. "
                "Correct it."
            )
        tables.append(Tabled.table(values, counts))
    family = Tabled([thresholds for thresholds, _ in tables], [levels for _, levels in tables])
    return Margins([(family, np.arange(d))], unique(table.cols, table.name))


@dataclass(frozen=True)
class _Frozen:
    """What a frozen scipy.stats distribution says, without the cost of making one."""

    dist: Any
    args: Sequence[Any]
    kwds: Mapping[str, Any]


def _parsed(text: str) -> Any:
    """name(value, key=value), where a value is a number or the path of a vector."""
    from scipy import stats  # slow to load

    if not (match := _CALL.fullmatch(text)):
        raise InputError(
            f"the margin {messages.quote(text)} should look like lognorm(s=0.5) or "
            "bernoulli(p=p.csv)."
        )
    args, kwds = list[Any](), dict[str, Any]()
    for item in filter(None, map(str.strip, (match[2] or "").split(","))):
        key, _, word = item.partition("=") if re.match(r"\w+\s*=", item) else ("", "", item)
        try:
            value: Any = float(word)
        except ValueError:
            word = word.strip().strip("\"'")
            value = word if "://" in word else os.path.join(getattr(text, "folder", ""), word)
        kwds.update({key.strip(): value}) if key else args.append(value)
    if match[1] == "empirical" and len(args) == 1 and not kwds:
        return empirical(args[0])
    if match[1] == "ordinal":
        if (
            kwds
            or not args
            or not all(isinstance(p, float) and p >= 0 for p in args)
            or abs(sum(args) - 1) > 1e-6
        ):
            raise InputError(
                f"{messages.quote(text)} needs the probabilities of 0, 1, 2, ..., which add up "
                "to 1."
            )
        return stats.rv_discrete(values=(np.arange(len(args)), np.array(args) / sum(args)))
    if not isinstance(dist := vars(stats).get(match[1]), stats.rv_continuous | stats.rv_discrete):
        raise InputError(
            f"{messages.quote(match[1])} is not a distribution. Use a name from scipy.stats, "
            "such as lognorm, "
            "gamma, poisson or bernoulli, or else ordinal(p0, p1, ...) or empirical(FILE)."
        )
    return _Frozen(dist, args, kwds)


def _bound(margin: Any) -> tuple[Any, str | None, dict[str, Any]]:
    """The distribution, its name if it is one of SciPy's own, and its parameters by name."""
    from scipy import stats

    dist = getattr(margin, "dist", margin)
    if not isinstance(dist, stats.rv_continuous | stats.rv_discrete):
        raise InputError(
            "a margin must be a frozen scipy.stats distribution, such as lognorm(0.5), not "
            f"{margin!r:.60}."
        )
    defaults = {"loc": 0.0} if isinstance(dist, stats.rv_discrete) else {"loc": 0.0, "scale": 1.0}
    names = [*(dist.shapes.replace(",", " ").split() if dist.shapes else ()), *defaults]
    args, kwds = getattr(margin, "args", ()), getattr(margin, "kwds", {})
    given = {**defaults, **dict(zip(names, args, strict=False)), **kwds}
    if set(given) != set(names) or len(args) > len(names) or set(kwds) & set(names[: len(args)]):
        raise InputError(
            f"the margin {dist.name} takes the parameters {', '.join(names)}. Give each once; "
            "loc and scale may be left out."
        )
    known = vars(stats).get(dist.name)
    own = type(known) is type(dist)
    return known if own else dist, dist.name if own else None, {key: given[key] for key in names}


def _family(
    dist: Any,
    name: str | None,
    parameters: dict[str, Array],
    variables: Array,
    labels: Labels | None,
) -> Family:
    from scipy import stats

    if hasattr(dist, "xk"):  # rv_discrete(values=...)
        tables = [
            Tabled.table(dist.xk + loc, dist.pk)
            for loc in parameters["loc"][: None if np.ptp(parameters["loc"]) else 1]
        ]
        return Tabled([thresholds for thresholds, _ in tables], [levels for _, levels in tables])
    if (invalid := np.isnan(np.broadcast_to(dist.support(**parameters)[0], variables.shape))).any():
        at = int(invalid.argmax())
        values = ", ".join(f"{key}={value[at]:g}" for key, value in parameters.items())
        raise InputError(
            f"{dist.name}({values}), the margin of "
            f"{messages.variable(int(variables[at]), labels)}, is not a valid distribution."
        )
    return (Counts if isinstance(dist, stats.rv_discrete) else Continuous)(dist, name, parameters)


def _parameter(value: Any, key: str, d: int, labels: Labels | None) -> Array:
    if isinstance(value, int | float | np.number) and not np.isnan(
        value
    ):  # truncation may be infinite
        return np.full(d, float(value))
    if (
        isinstance(value, np.ndarray | list | tuple)
        and np.shape(value) in ((d,), ())
        and not np.isnan(value).any()
    ):
        return np.broadcast_to(np.asarray(value, float), d)
    return real(vector_from(value, f"the margin's {key}", d, labels), "a margin").source.block()[
        :, 0
    ]


def _aligned(margins: Margins, d: int, labels: Labels | None) -> Margins:
    ((family, variables),) = margins.families
    if len(variables) not in (1, d) or not isinstance(family, Tabled):
        raise InputError(
            f"the empirical margins have {len(variables):,} columns, but there are {d:,} variables."
        )
    order = (
        matching(margins.labels, labels, "the empirical margins", "the variables")
        if len(variables) == d
        else None
    )
    if order is not None:
        family = Tabled(
            [family.thresholds[at] for at in order], [family.levels[at] for at in order]
        )
    return Margins([(family, np.arange(d))])


def margins_from(margins: Any, d: int, labels: Labels | None) -> Margins:
    """One distribution for all variables, or a list of one for each, or a mapping from labels."""
    if isinstance(margins, Mapping) or hasattr(margins, "iloc"):
        keys, listed = tuple(map(str, margins.keys())), [margin for _, margin in margins.items()]
        if isinstance(margins, Mapping) and not labels:
            raise InputError(
                "margins are given by label, but the variables have none. Pass a list."
            )
        order = matching(keys, labels, "margins", "the variables")
        margins = listed if order is None else [listed[at] for at in order]
    if not isinstance(margins, list | tuple | np.ndarray):
        margin = _parsed(margins) if isinstance(margins, str) else margins
        if isinstance(margin, Margins):
            return _aligned(margin, d, labels)
        dist, name, given = _bound(margin)
        parameters = {key: _parameter(value, key, d, labels) for key, value in given.items()}
        return Margins([(_family(dist, name, parameters, np.arange(d), labels), np.arange(d))])
    if len(margins) != d:
        raise InputError(
            f"there are {len(margins):,} margins for {d:,} variables. Give one for all, or one "
            "for each."
        )
    families: list[tuple[Family, Array]] = []
    groups: dict[int, tuple[Any, str | None, list[int], list[dict[str, Any]]]] = {}
    for at, item in enumerate(margins):
        margin = _parsed(item) if isinstance(item, str) else item
        if isinstance(margin, Margins):
            families.append((_aligned(margin, 1, None).families[0][0], np.array([at])))
            continue
        dist, name, given = _bound(margin)
        _, _, variables, rows = groups.setdefault(id(dist), (dist, name, [], []))
        variables.append(at)
        rows.append({key: _parameter(value, key, 1, None)[0] for key, value in given.items()})
    for dist, name, variables, rows in groups.values():
        parameters = {key: np.array([row[key] for row in rows]) for key in rows[0]}
        families.append(
            (_family(dist, name, parameters, np.array(variables), labels), np.array(variables))
        )
    return Margins(families)


class _Identified(Source):
    """Margins among a job's inputs, which only ever asks for their identity."""

    shape, dtype = (0, 0), np.dtype(np.float64)

    def __init__(self, margins: Margins) -> None:
        self.margins = margins

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        raise TypeError("margins have no entries")

    def identity(self) -> str | None:
        return self.margins.identity()


def as_input(margins: Margins | None) -> Labelled | None:
    return Labelled(_Identified(margins), "a margin of your own class") if margins else None
