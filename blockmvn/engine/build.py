"""Tells this very code from any other version of it."""

from functools import cache
from pathlib import Path

from blockmvn.tiles.source import digest


@cache
def build() -> str:
    """A hash of the package's source. Pickled steps and unfinished runs fit one build only."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return digest([path.read_text("utf-8") for path in files])[:8]
