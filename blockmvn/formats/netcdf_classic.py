"""How long a classic NetCDF file has to be. No library tells, so its header is walked here."""

import math
from typing import IO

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


def whole_size(file: IO[bytes]) -> int:
    """Where the last number of the last variable ends."""
    header = _Header(file)
    records = header.number()
    if records == 256**header.count_bytes - 1:  # left open by a writer that could not seek
        records = 0
    lengths = []
    for _ in header.entries():
        header.skip()
        lengths.append(header.number())  # 0 for the dimension that records run along
    header.skip_attributes()
    ends, in_record = [0], []
    for _ in header.entries():
        header.skip()
        shape = [lengths[header.number()] for _ in range(header.number())]
        header.skip_attributes()
        nbytes = _ITEMSIZES[header.number(4)] * math.prod(filter(None, shape))
        header.number()  # its size again, which overflows for large variables
        end = header.number(header.offset_bytes) + nbytes
        if 0 in shape:
            in_record.append((end, nbytes))
        else:
            ends.append(end)
    if records and in_record:
        sizes = [nbytes for _, nbytes in in_record]
        record = sum(map(_padded, sizes)) if len(sizes) > 1 else sizes[0]
        ends += [end + (records - 1) * record for end, _ in in_record]
    return max(ends)
