"""Names of several levels, as pandas writes a MultiIndex to text."""

from itertools import takewhile

from blockmvn.formats.text.cells import Dialect, Line
from blockmvn.formats.text.headers import Row


def _depth(first: Row) -> int:
    """How many columns name the rows. Only the first cell above them can be filled."""
    return 1 + len(list(takewhile(lambda cell: not cell, first[1:])))


def flattened(head: list[Line], dialect: Dialect) -> tuple[list[Line], int]:
    """The first lines with one header for all levels, and how many columns name the rows.

    That number is 0, and the lines are as they were, if the table has no such names.
    """
    rows = [dialect.split(line) for _, line in head[:10]]
    depth, width = _depth(rows[0]), len(rows[0])
    if dialect.delimiter == " " or depth == width or any(len(row) != width for row in rows):
        return head, 0

    def is_level(row: Row) -> bool:
        return not any(row[1:depth]) and all(row[depth:]) and (depth > 1 or not row[0])

    levels = list(takewhile(is_level, rows))
    body = rows[len(levels) :]
    if not levels or len(body) < 2 or not all(all(row[:depth]) for row in body):
        return head, 0
    last = levels[-1][depth:]
    # Under one column of names, a last line that can stand alone is the header, below a title.
    alone = len(set(last)) == len(last) and not all(map(dialect.is_number, last))
    if depth == 1 and (len(levels) == 1 or alone):
        return head, 0
    names = [":".join(parts) for parts in zip(*(row[depth:] for row in levels), strict=True)]
    cells = ('"' + name.replace('"', '""') + '"' for name in [""] * depth + names)
    # Below several lines of header, the levels of the rows have a line for their own names.
    taken = len(levels) + (len(levels) > 1 and not any(body[0][depth:]) and len(body) > 2)
    if taken > len(levels) and not all(map(dialect.is_text, body[0][:depth])):
        taken -= 1
    return [(head[taken - 1][0], dialect.delimiter.join(cells)), *head[taken:]], depth
