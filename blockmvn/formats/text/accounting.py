"""Thousands separators, and brackets for a minus sign, as spreadsheets write them."""

import re
from collections.abc import Sequence
from itertools import zip_longest

_BRACKETED = re.compile(r"\( *([\d.,][^()]*?) *\)", re.A)
_SPACES = "'’ \u00a0\u202f\u2009"
"""Separators that are never a decimal mark."""
_GROUPED = {
    decimal: re.compile(
        rf"([+-]?[1-9]\d{{0,2}})(([{other}{_SPACES}])\d{{3}}(?:\3\d{{3}})*)([{decimal}]\d*)?",
        re.A,
    )
    for decimal, other in (".,", ",.")
}
Row = Sequence[str]


def unbracketed(cell: str) -> str:
    return f"-{match[1]}" if (match := _BRACKETED.fullmatch(cell)) else cell


def is_doubtful(cell: str, decimal: str) -> bool:
    """As 1,234 is, whose one separator could be the other decimal mark."""
    match = _GROUPED[decimal].fullmatch(unbracketed(cell))
    return bool(match and match[3] in ".," and len(match[2]) == 4 and not match[4])


def ungrouped(cell: str, decimal: str) -> str:
    match = _GROUPED[decimal].fullmatch(cell)
    return match[1] + match[2].replace(match[3], "") + (match[4] or "") if match else cell


def _columns(rows: Sequence[Row]) -> list[list[str]]:
    """From the right, since a header may lack its first cell."""
    columns = zip_longest(*(row[::-1] for row in rows), fillvalue="")
    return [[cell for cell in column if re.match(r"[(+-]?[.,]?\d", cell)] for column in columns]


def shows_thousands(rows: Sequence[Row], delimiter: str, decimal: str) -> bool:
    """Whether the other cells settle what 1,234 means."""
    other = "," if decimal == "." else "."
    cells = [unbracketed(cell) for row in rows for cell in row]
    if any(
        other in x and ungrouped(x, decimal) != x and not is_doubtful(x, decimal) for x in cells
    ):
        return True
    # A whole column has one format. But other delimiters go with decimal commas, and there a point
    # in another column may be that of an id or a date.
    fraction = re.compile(r"\(?[+-]?\d*\.(\d{1,2}|\d{4,})\)?|\(?[+-]?0?\.\d+\)?", re.A)
    columns = _columns(rows)
    doubted = [column for column in columns if any(is_doubtful(x, decimal) for x in column)]
    return (
        (delimiter, decimal) == (",", ".")
        and bool(doubted)
        and not any("." in cell for column in doubted for cell in column)
        and any(fraction.fullmatch(cell) for column in columns for cell in column)
    )


def brackets_are_signs(rows: Sequence[Row]) -> bool:
    """Not beside a minus sign, nor around years, standard errors or reliabilities."""
    if any(re.match(r"[-\u2212][.,]?\d", cell) for row in rows for cell in row[len(row) > 1 :]):
        return False
    across = [[cell for cell in row if re.match(r"\(?[.,]?\d", cell)] for row in rows]
    across = list(filter(None, across)) or [[]]
    names = all(re.fullmatch(r"\(\d+\)", cell) for cell in across[0]) and len(across[0]) > 1
    diagonal = [row[at] for at, row in enumerate(across) if at < len(row)]
    lines = [*_columns(rows), diagonal if len(diagonal) == len(across) else []]
    whole = any(len(line) > 1 and all(map(_BRACKETED.fullmatch, line)) for line in lines)
    return not (names or whole or _alternate(rows))


def _alternate(rows: Sequence[Row]) -> bool:
    """Every second row is in brackets throughout, and the others have none."""
    counts = [
        (
            sum(bool(_BRACKETED.fullmatch(x)) for x in row),
            sum(bool(re.match(r"[.,]?\d", x)) for x in row),
        )
        for row in rows
    ]
    kinds = [(inside > 0, bare > 0) for inside, bare in counts if inside or bare]
    return (
        len(kinds) > 3
        and set(kinds[::2]) == {(False, True)}
        and set(kinds[1::2]) == {(True, False)}
    )
