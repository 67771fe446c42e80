"""Carries out `columns` and `index` while a text table is parsed."""

from collections.abc import Sequence
from dataclasses import replace

from blockmvn.errors import InputError
from blockmvn.formats.hints import Hints, select_columns
from blockmvn.formats.labels import PLINK_GAP, Collected, decoded, joined
from blockmvn.formats.roles import roles_of
from blockmvn.formats.text import sas
from blockmvn.formats.text.cells import MISSING, Dialect
from blockmvn.formats.text.headers import Row
from blockmvn.formats.text.layout import Layout
from blockmvn.formats.text.parsed import Parsed
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.names import Guess, Labels, guesses_of, unnamed

_PLINK_GAP = str(PLINK_GAP)


class TextColumns:
    """Positions are among all the cells of a row, except that `chosen` skips its name."""

    def __init__(
        self,
        layout: Layout,
        depth: int,
        top: Sequence[Row],
        dialect: Dialect,
        hints: Hints,
        name: str,
    ) -> None:
        """`depth` is how many columns name the rows, if they have levels."""
        self.layout, self.hints, self.name = layout, hints, name
        self.names = layout.all_names if layout.header else []
        self.is_sas = sas.key_columns(layout) is not None
        named, every = layout.named_rows, not hints.picks
        width = len(self.names) or layout.width + named
        if layout.growth and not every:
            raise InputError(f"{name} is a triangle, so it has no `columns` to pick.")
        wanted = replace(hints, columns=None) if self.is_sas else hints
        self.roles = roles = roles_of(self.names, width, range(max(depth, 1) * named), wanted, name)
        if every and roles.keys == [0] and not named and len(roles.numbers) == width - 1:
            self.layout, named = layout.with_named_rows(), True
        everything = every and len(roles.numbers) == width - named
        self.chosen = None if everything else [at - named for at in roles.numbers]
        if self.is_sas:
            self.chosen = sas.variable_columns(self.names[named:])
        elif layout.growth and not everything:
            raise InputError(f"{name} is a triangle, whose names can only be its first column.")

        def plausible(at: int) -> bool:
            cells = [row[at] for row in top if at < len(row) and row[at].lower() not in MISSING]
            whole = (dialect.is_text(x) or (dialect.number(x) or 0) % 1 == 0 for x in cells)
            return all(whole) and 2 * len(set(cells)) > len(cells)

        self.guessed = roles.guessed(self.names, plausible)
        self.kept = {at: Collected(name) for at in roles.keys + self.guessed if at >= named}
        self.gap_code = False

    def add(self, row: Row) -> None:
        for at, kept in self.kept.items():
            kept.add((row[at],))
        if self.roles.people and _PLINK_GAP in row:
            self.gap_code |= any(row[at] == _PLINK_GAP for at in self.roles.numbers)

    def _column(self, at: int, parsed: Parsed) -> Labels:
        return decoded(self.kept[at].finished() if at in self.kept else parsed.names)

    def applied(self, array: Labelled, parsed: Parsed) -> Labelled:
        """`array`, with the keys that the columns give its rows."""
        roles, rows = self.roles, array.rows
        if self.is_sas and self.hints.columns is not None:
            return replace(select_columns(array, self.hints.columns), mean=None)
        if self.is_sas or self.layout.growth or array.source.shape[0] != parsed.n:
            return array
        if roles.stated or roles.people or len(roles.keys) > 1:
            columns = [self._column(at, parsed) for at in roles.keys]
            rows = joined(columns, self.name, people=roles.people) if columns else None
        elif not rows:
            guesses = [self._guess(at, parsed) for at in self.guessed]
            rows = unnamed([*guesses, *guesses_of(rows)])
        warning = array.warning
        if self.gap_code:
            warning = (
                f"{self.name} has the value -9, which was read as a number. PLINK means a missing "
                "value by it: if so, write NA."
            )
        notes = {**array.notes, **roles.note(self.names)}
        notes["row_names"] |= bool(rows)
        return replace(array, rows=rows, notes=notes, warning=warning)

    def _guess(self, at: int, parsed: Parsed) -> Guess:
        labels = self._column(at, parsed)
        return Guess(self.name, self.names[at] if self.names else at, lambda: labels)
