"""Where the numbers of a classic NetCDF file lie.

The library does not tell, and it reads the missing end of a file as zeros. So the header is walked
here.
"""

import math
from dataclasses import dataclass
from typing import IO

from blockmvn.formats.binary.strided import Strided
from blockmvn.formats.raw import check_size, hash_files
from blockmvn.formats.variables import Variable
from blockmvn.tiles.source import digest

MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_ITEMSIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def _padded(nbytes: int) -> int:
    return -(-nbytes // 4) * 4


class _Header:
    def __init__(self, file: IO[bytes]) -> None:
        file.seek(3)
        self.file, version = file, file.read(1)[0]
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def number(self, nbytes: int | None = None) -> int:
        nbytes = nbytes or self.count_bytes
        if len(data := self.file.read(nbytes)) < nbytes:
            raise EOFError("its header ends too early")
        return int.from_bytes(data, "big")

    def entries(self) -> range:
        """The length of a list, after its tag."""
        self.number(4)
        return range(self.number())

    def skip(self, itemsize: int = 1) -> None:
        """A name, or the values of an attribute."""
        self.file.seek(_padded(self.number() * itemsize), 1)

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip()
            self.skip(_ITEMSIZES[self.number(4)])


@dataclass(frozen=True)
class Place:
    offset: int
    stride: int
    """From one row to the next. The rows of all record variables are interleaved."""
    end: int


def _places(file: IO[bytes]) -> list[Place]:
    header = _Header(file)
    records = header.number()
    lengths = []
    for _ in header.entries():
        header.skip()
        lengths.append(header.number())  # 0 for the dimension that records run along
    header.skip_attributes()
    variables = []
    for _ in header.entries():
        header.skip()
        height, *rest = [lengths[header.number()] for _ in range(header.number())] or [1]
        header.skip_attributes()
        row = _ITEMSIZES[header.number(4)] * math.prod(rest)
        header.number()  # its size again, which overflows for large variables
        variables.append((header.number(header.offset_bytes), height, row))
    in_record = [row for _, height, row in variables if not height]
    record = sum(map(_padded, in_record) if len(in_record) > 1 else in_record)
    places = []
    for offset, height, row in variables:
        count, stride = (height, row) if height else (records, record)
        places.append(Place(offset, stride, offset + (count - 1) * stride + row if count else 0))
    return places


def places_in(path: str, name: str) -> list[Place] | None:
    """Of each variable in turn, if the file is classic. One that is truncated is refused."""
    with open(path, "rb") as file:
        if file.read(4) not in MAGIC:
            return None
        places = _places(file)
    check_size(path, name, max((place.end for place in places), default=0), "its data")
    return places


class Classic(Strided):
    def __init__(self, path: str, name: str, variable: Variable, place: Place) -> None:
        dtype = variable.dtype.newbyteorder(">")
        strides = (place.stride, dtype.itemsize)
        super().__init__(path, name, place.offset, variable.shape, strides, dtype)
        self.key = variable.key

    def identity(self) -> str:
        self.confirm()
        return digest(self.key, hash_files([self.path]))
