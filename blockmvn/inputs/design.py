"""From covariates to the columns of X."""

from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.formats import keys
from blockmvn.formats.hints import column_positions
from blockmvn.inputs.covariates import Columns, is_text
from blockmvn.tiles.grid import Array

MOST_COLUMNS = 1000
"""Of X, which is held in memory."""


def _warn_of_twins(name: str, levels: list[str]) -> None:
    """Short codes such as Aa and AA differ on purpose."""
    seen: dict[str, str] = {}
    for level in levels:
        plain = " ".join(normalize("NFKC", level).casefold().rstrip(".").split())
        if len(plain) > 2 and seen.setdefault(plain, level) != level:
            messages.warn(
                f"{name} has the levels {messages.listing([seen[plain], level])}, each with its "
                "own effect. If they are one, spell them alike."
            )
            return


@dataclass(frozen=True)
class Design:
    """How covariates become X. JSON holds it."""

    intercept: bool
    names: list[str]
    named: bool
    """The names are the user's."""
    kinds: list[Any]
    """For each column: None for numbers, the levels of text, or the constant that it was."""

    @classmethod
    def of(cls, table: Columns | None, intercept: bool) -> "Design":
        kinds: list[Any] = []
        for column in table.columns if table else ():
            constant = intercept and not is_text(column) and not np.ptp(column)
            levels = np.unique(column).tolist() if is_text(column) else None
            kinds.append(float(column[0]) if constant else levels)
        names = list(map(table.called, range(len(kinds)))) if table else []
        for name, kind in zip(names, kinds, strict=True):
            _warn_of_twins(name, kind if isinstance(kind, list) else [])
        design = cls(intercept, names, bool(table and table.names), kinds)
        if len(design.labels) > MOST_COLUMNS:
            raise InputError(
                f"the covariates make {len(design.labels):,} columns, but the limit is "
                f"{MOST_COLUMNS:,}. Make a factor with many levels a term of the covariance."
            )
        return design

    def _levels(self, at: int) -> list[str]:
        """Those that get a column. The first is the reference, if there is a mean to refer to."""
        if not isinstance(kind := self.kinds[at], list):
            return []
        return kind[self.intercept or any(isinstance(x, list) for x in self.kinds[:at]) :]

    @property
    def labels(self) -> list[str]:
        """Of X's columns."""
        found = ["intercept"] * self.intercept
        for at, (name, kind) in enumerate(zip(self.names, self.kinds, strict=True)):
            found += [name] if kind is None else [f"{name}[{x}]" for x in self._levels(at)]
        return found

    def _picked(self, table: Columns | None, called: str) -> list[Array | None]:
        varying = [at for at, kind in enumerate(self.kinds) if not isinstance(kind, float)]
        wanted = messages.listing([self.names[at] for at in varying])
        if table is None and varying:
            raise InputError(
                f"the mean depends on {wanted}. Give those at the places as `{called}`."
            )
        if table is None:
            return [None] * len(self.kinds)
        if not self.kinds:
            raise InputError(f"the observations have no covariates, so leave out `{called}`.")
        lone = len(table.columns) == len(self.names) == 1
        if (
            lone
            and self.named
            and table.names
            and table.names[0].casefold() != self.names[0].casefold()
        ):
            messages.warn(
                f"{messages.quote(table.names[0])} in `{called}` was taken for {wanted}, which the "
                "mean depends on. If that is right, give it the same name."
            )
        if self.named and table.names and not lone:
            used = [
                at for at, name in enumerate(self.names) if at in varying or name in table.names
            ]
            found = column_positions([self.names[at] for at in used], table.names, 0, table.name)
        else:
            used = varying if len(table.columns) < len(self.kinds) else list(range(len(self.kinds)))
            found = list(range(len(table.columns)))
        if len(used) != len(found):
            raise InputError(f"{table.name} has {len(found)} columns, but needs {wanted}.")
        own = {at: table.columns[place] for at, place in zip(used, found, strict=True)}
        return [own.get(at) for at in range(len(self.kinds))]

    def matrix(self, table: Columns | None, n: int, called: str = "covariates") -> Array:
        """Xᵀ. Columns are matched by name, if both sides have names."""
        rows = [np.ones(n)] * self.intercept
        for at, column in enumerate(self._picked(table, called)):
            name, kind = self.names[at], self.kinds[at]
            if column is None:
                continue
            if isinstance(kind, list) and not is_text(column):
                column = np.array([keys.key_of(str(x)) for x in column.tolist()])
            if is_text(column) != isinstance(kind, list):
                raise InputError(f"{name} is text in `{called}`, but was numbers at the sites.")
            if (gaps := column == "" if is_text(column) else np.isnan(column)).any():
                raise InputError(
                    f"{name} is missing in row {gaps.argmax()} of `{called}`. Fill it in, or leave "
                    "out that place."
                )
            if kind is None:
                rows.append(column)
            elif not (known := np.isin(column, kind)).all():
                raise InputError(
                    f"{name} is {messages.quote(column[known.argmin()])} in row {known.argmin()} "
                    f"of `{called}`, which no observation has, so its effect is unknown."
                )
            elif isinstance(kind, list):
                rows += [1.0 * (column == level) for level in self._levels(at)]
        return np.array(rows).reshape(len(rows), n)
