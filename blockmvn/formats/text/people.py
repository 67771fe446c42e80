"""GCTA's and PLINK's tables of people, which have no header."""

import re
from collections.abc import Iterator
from itertools import chain, islice

from blockmvn.formats.text.cells import Dialect, Line

_NAMES = re.compile(r"\.(phen|pheno|qcovar|fam)(\.gz)?$", re.I)
_FAM = ("PAT", "MAT", "SEX", "PHENO1")
_JUDGED = 30


def headed(lines: Iterator[Line], name: str) -> tuple[Iterator[Line], bool]:
    """With the header that such a file leaves out, and whether it got one.

    Traits are named 1, 2 and so on, as GCTA counts them.
    """
    if not (suffix := _NAMES.search(name)):
        return lines, False
    head, words = list(islice(lines, _JUDGED)), Dialect(" ")
    rows = [words.split(line) for _, line in head if line.strip()]
    fam, width = suffix[1].lower() == "fam", len(rows[0]) if rows else 0
    shaped = width > 2 and all(len(row) == width for row in rows) and (width == 6 or not fam)
    if not shaped or any(map(words.is_text, rows[0][4 if fam else 2 :])) or "IID" in rows[0]:
        return chain(head, lines), False
    # GEMMA's files have the same suffixes, and traits alone.
    numbers = [words.number(cell) for row in rows for cell in row[:2]]
    if any(x % 1 for x in numbers if x is not None) or len({tuple(x[:2]) for x in rows}) < len(
        rows
    ):
        return chain(head, lines), False
    header = ["FID", "IID", *(_FAM if fam else map(str, range(1, width - 1)))]
    spaced = ((at, "\t".join(line.split())) for at, line in chain(head, lines))
    return chain([(0, "\t".join(header))], spaced), True
