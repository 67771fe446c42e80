"""Tells this very code from any other version of it."""

from functools import cache
from pathlib import Path

import xxhash


@cache
def build() -> str:
    """A hash of the package's source. Pickled steps and unfinished runs fit one build only."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix)
    source = b"\0".join(path.read_bytes() for path in files).replace(b"\r", b"")
    return xxhash.xxh3_128_hexdigest(source)[:8]
