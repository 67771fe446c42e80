"""The lines of a Matrix Market file.

SciPy stops reading a number at the first character that it does not expect, and passes over the
rest of the line. So it gets only lines that are checked here, and others are spelled anew.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.formats.spool import Spool, read_budget
from blockmvn.formats.text.cells import Line, decompressed, lines_of

_WHOLE = r"-?\d++"
_REAL = r"-?(?:(?:\d++\.?+\d*+|\.\d++)(?:e[+-]?\d++)?+|inf(?:inity)?|nan)"
_FORTRAN = re.compile(r"(?<=[\d.])(?:[dq]|(?=[+-]\d{3}$))", re.I)
"""Where an exponent begins. One of three digits has no letter."""
_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "complex", "integer", "unsigned-integer", "pattern"),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)


@dataclass(frozen=True)
class Header:
    layout: str
    field: str
    symmetry: str
    sizes: tuple[int, ...]

    @property
    def sparse(self) -> bool:
        return self.layout == "coordinate"

    @property
    def width(self) -> int:
        """How many numbers a line has."""
        return 2 * self.sparse + (2 if self.field == "complex" else 1)

    @cached_property
    def line(self) -> str:
        """A pattern for a line that SciPy reads as it is meant."""
        value = _WHOLE if "integer" in self.field else _REAL
        cells = [r"\d++"] * (2 * self.sparse) + [value] * (2 if self.field == "complex" else 1)
        return r"[ \t]*+" + r"[ \t]++".join(cells) + r"[ \t]*+"

    def __str__(self) -> str:
        banner = f"%%MatrixMarket matrix {self.layout} {self.field} {self.symmetry}"
        return f"{banner}\n{' '.join(map(str, self.sizes))}\n"


def read_lines(path: str, name: str, encoding: str | None) -> tuple[Header, Iterator[Line]]:
    """The header, and the lines of entries after it."""
    lines = (line for line in lines_of(path, name, encoding) if line[1].strip())
    banner = next(lines)[1]
    words = banner.lower().split()[1:]
    if len(words) < 4 or any(word not in known for word, known in zip(words, _WORDS, strict=False)):
        raise InputError(
            f"{name} begins with {messages.quote(banner)}, where Matrix Market needs a banner "
            'such as "%%MatrixMarket matrix coordinate real symmetric".'
        )
    entries = (line for line in lines if not line[1].lstrip().startswith("%"))
    number, sizes = next(entries, (1, ""))
    count = 3 if words[1] == "coordinate" else 2
    if not re.fullmatch(rf"\s*(\d+\s+){{{count}}}", sizes + " ", re.A):
        raise InputError(
            f"{name}, line {number}: the numbers of rows, columns{' and entries' * (count == 3)} "
            f"of a matrix are needed, not {messages.quote(sizes)}. Is it truncated?"
        )
    return Header(words[1], words[2], words[3], tuple(map(int, sizes.split()))), entries


def is_regular(path: str, header: Header) -> bool:
    """Whether SciPy can take the file as it is."""
    top = re.compile(rb"%%MatrixMarket [ -~]*+\r?\n(?:%.*+\n)*+[ \t\d]++\r?\n")
    body = re.compile(rf"(?:{header.line}\r?\n)*+".encode(), re.I)
    with decompressed(path) as file:
        block = file.read(2**18) + file.readline(2**12)
        if not (start := top.match(block)):
            return False
        block = block[start.end() :]
        while body.fullmatch(block):
            if not (block := file.read(2**18) + file.readline(2**12)):
                return True
    return False


def respelled(header: Header, entries: Iterator[Line], name: str) -> Spool:
    """A copy in SciPy's spelling. Whole numbers become real, since some may be written 1e3."""
    header = replace(header, field="real") if "integer" in header.field else header
    regular, spool = re.compile(header.line, re.I | re.A), Spool(name)
    batch, size = [str(header)], 0
    for number, line in entries:
        cells = line.partition("%")[0].split()
        spelled = " ".join(_FORTRAN.sub("e", cell).removeprefix("+") for cell in cells)
        if not regular.fullmatch(spelled):
            what = "a row, a column and " * header.sparse
            what += "a real and an imaginary part" if header.field == "complex" else "one number"
            raise InputError(
                f"{name}, line {number}: its banner calls for {what} on each line, with a decimal "
                f"point if any, not {messages.quote(line)}. Correct the line or the banner."
            )
        batch.append(spelled + "\n")
        if (size := size + len(spelled) + 64) > read_budget().block:
            spool.write("".join(batch).encode())
            batch, size = [], 0
    spool.write("".join(batch).encode())
    return spool
