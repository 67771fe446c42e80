"""Where a table's header, row names and numbers are, judged from its first lines."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from blockmvn.errors import InputError
from blockmvn.formats.cells import MISSING, Dialect, Line

HEAD_LINES = 100
_DATA_WITH_HASH = re.compile(r"#(N/A|[A-Z/0]+[!?]|[^\s,;#]*[,;\t] *[-+.]?\d)")
_LOOKS_NUMERIC = re.compile(r"[(\[$€£'+-]*\d[\d.,' \u00a0\u202f]*[*%)\]$€£ ]*")


@dataclass(frozen=True)
class Layout:
    first_line: int
    """Of the numbers."""
    header: list[str] | None
    """The names of the columns after the row names."""
    corner: str
    named_rows: bool
    width: int
    """Cells in the first row, after its name."""
    growth: int
    """How many more cells each row has than the one before: 1 and −1 are triangles."""


def is_blank(line: str) -> bool:
    return not line[:1].isalnum() and not line.strip(' \t,;|"\u00a0')


def is_comment(line: str) -> bool:
    """A spreadsheet's #DIV/0!, or a row named #1, is data."""
    line = line.lstrip(" ")
    return line.startswith("#") and not _DATA_WITH_HASH.match(line)


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _first_row(rows: Sequence[list[str]], dialect: Dialect) -> int | None:
    """The first row that has mostly numbers where the last rows have theirs."""
    numeric = {j for row in rows[-5:] for j, cell in enumerate(row[:60]) if dialect.is_number(cell)}
    for at, row in enumerate(rows):
        cells = [cell for j, cell in enumerate(row[:60]) if j in numeric]
        numbers, texts = sum(map(dialect.is_number, cells)), sum(map(dialect.is_text, cells))
        fractions = any(cell.lstrip("-")[:1].isdigit() and not cell.isdecimal() for cell in cells)
        if numbers > texts or (numbers and fractions and len(row) == len(rows[-1])):
            return at
    return None


def _numbers_are_names(raw: Sequence[str], rows: Sequence[list[str]], dialect: Dialect) -> bool:
    """Whether a first row of numbers is a header, as pandas, R and spreadsheets write them."""
    first, rest = rows[0], rows[1:]
    if not rest or len(set(first)) < len(first):
        return False
    column = [row[0] for row in rest]
    if raw[0].count('"') >= 2 * len(first) - 2 and raw[0].count('"') > 2 + raw[1].count('"') - 2 * (
        len(first) < 3
    ):
        return raw[1].count('"') <= 2 and raw[0].rstrip().endswith('"')
    if len(first) == len(rest[0]) > 1 and all(first[1:]):
        same = len(first) > 2 and column[: len(first) - 1] == first[1 : len(column) + 1]
        whole = all(cell.isdecimal() for cell in first[1:])
        if (
            not first[0]
            and all(column)
            and (
                same or dialect.is_text(column[0]) or (whole and column[0] in ("0", "1", first[1]))
            )
        ):
            return True
        if dialect.is_text(first[0]) and same:
            return True
    if len(first) + 1 == len(rest[0]) == len(rest[-1]) and len(rest) > 1:
        return column[: len(first)] == first[: len(column)]
    counted = len(first) > 2 and first == [str(at) for at in range(len(first))]
    return counted and not any(cell.lstrip("-").isdecimal() for cell in rest[0])


def _are_units(cells: list[str]) -> bool:
    """Whether a row between the header and the numbers says nothing that could be a name."""
    words = cells[1:] if len(cells) > 2 else cells
    short = len(set(words)) < len(words) and all(
        re.fullmatch(r"[^\W\d]{0,4}", word) for word in words
    )
    marks = all(re.fullmatch(r"[-–%]?|\(.*\)|\[.*\]", word) for word in words)
    return (short or marks) and not all(word.lower() in MISSING for word in words)


def _below_header(start: int, rows: list[list[str]], numbers: list[int], dialect: Dialect) -> int:
    """Rows between a full header and the first numbers are data too, with gaps or bad cells."""
    width, found = len(rows[start]), start
    for at in range(start - 2, -1, -1):
        row, below = rows[at], rows[at + 1]
        if len(row) != width or len(below) != width or numbers[at] + 1 != numbers[at + 1]:
            break
        if width == 1 and dialect.is_text(below[0]) and not re.match(r"[<>~≤≥#]|n\.d", below[0]):
            break  # a title above the name of a single column
        if len(_trimmed(row)) == width and all(map(dialect.is_text, row[width > 1 :])):
            found = start if at == start - 2 and _are_units(below) else at + 1
    return found


def find_layout(head: Sequence[Line], dialect: Dialect, name: str, header: bool | None) -> Layout:
    lines = [(number, line) for number, line in head if not is_comment(line)]
    rows = [dialect.split(line) for _, line in lines]
    start = _first_row(rows, dialect)
    if start is None:
        cell = next((c for row in rows[1:] for c in row[1:] if dialect.is_text(c)), None)
        hint = (
            f' A cell such as "{cell[:30]}" is no number: remove any stars or units.'
            if cell
            else ""
        )
        raise InputError(f"{name} has no rows of numbers in its first {len(head)} lines.{hint}")
    start = _below_header(start, rows, [number for number, _ in lines], dialect)
    body = rows[start:]
    if (
        len(body) > 2
        and _trimmed(body[0]) == [str(len(_trimmed(body[1])))]
        and len(body[1]) == len(body[2]) > 1
    ):
        rows[start], start = [], start + 1  # the size, on a line of its own
    elif header is None and (start == 0 or len(_trimmed(rows[start - 1])) < len(rows[start]) - 1):
        start += _numbers_are_names([line for _, line in lines[start:]], body, dialect)
    elif header and start == 0:
        start = 1
    # A triangle without its diagonal begins with a name alone.
    while (
        start > 1
        and len(_trimmed(rows[start - 1])) == 1
        and rows[start - 1][0] in rows[start - 2][:2]
    ):
        start -= 1
    if (
        start
        and rows[start - 1]
        and all(cell and cell.lower() in MISSING for cell in rows[start - 1])
    ):
        start -= 1
    if not (body := rows[start:]):
        raise InputError(f"{name} has a header, but no numbers.")
    above = rows[start - 1] if start else []
    comments = [line for number, line in head if number < lines[start][0] and is_comment(line)]
    if (
        start > 1
        and len(rows[start - 2]) == len(above) == len(_trimmed(rows[start - 2])) > 1
        and _are_units(above)
    ):
        above = rows[start - 2]
    if comments and (not above or (len(_trimmed(above)) < len(body[0]) - 1 or len(above) == 1)):
        words = comments[-1].lstrip("# ")
        above = dialect.split(words) if dialect.delimiter in words else words.split()
        # A remark is no header: one has a name for each column, and agrees with any row names.
        named = dialect.is_text(body[-1][0])
        whole = len(head) < HEAD_LINES or len(body[0]) >= len(body[-1])
        extra = len(_trimmed(above)) - max(len(_trimmed(row)) for row in body) + named
        if (
            any(map(dialect.is_number, above))
            or (whole and extra not in (0, named))
            or (named and body[-1][0] not in above and len(body) <= len(above))
        ):
            above = []
    steps = {len(b) - len(a) for a, b in pairwise(body)}
    growth = steps.pop() if steps in ({1}, {-1}) else 0
    return _with_names([] if header is False else above, body, dialect, lines[start][0], growth)


def _with_names(
    above: list[str], body: list[list[str]], dialect: Dialect, line: int, growth: int
) -> Layout:
    names, full = _trimmed(above), max(len(_trimmed(row)) for row in body)
    column = [row[0] for row in body if row[0]]
    texts = [cell for cell in column if dialect.is_text(cell)]
    words = sum(not _LOOKS_NUMERIC.fullmatch(cell) for cell in texts)
    named = 2 * words > len(column) or (
        bool(texts and names[1:]) and column[: len(names) - 1] == names[1 : len(column) + 1]
    )
    if growth == 1:
        full = len(names) + (named and bool(names) and names[0] == column[0])
        full = full if len(names) >= max(2, len(body[-1]) - named) else -9
    if len(names) > 1 and len(column) == len(body) and len(names) >= full:
        same = len(names) > 2 and column[: len(names) - 1] == names[1 : len(column) + 1]
        named = named or same or not names[0] or names[0] == "Unnamed: 0"
    short = len(names) == full - 1 > 0 and len(above) != len(body[0])
    if (
        short and not named
    ):  # R's write.table has no cell above the row names; a title might not either
        named = short = (
            len(set(column)) == len(body)
            and all(cell.isdecimal() for cell in column)
            and len(names) > 1
        )
    width = len(body[0]) - named
    if short:
        return Layout(line, names, "", True, width, growth)
    if names and full > 0 and (len(names) >= full) and (growth == 1 or len(names) <= len(body[0])):
        return Layout(line, names[named:], names[0] if named else "", named, width, growth)
    return Layout(line, None, "", named, width, growth)
