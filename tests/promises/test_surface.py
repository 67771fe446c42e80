"""A program written against a release keeps working."""

import runpy
from pathlib import Path

HERE = Path(__file__).parent
PINNED = set((HERE / "surface.txt").read_text("utf-8").splitlines())
NOW = set(runpy.run_path(str(HERE / "surface.py"))["surface"]())


def test_nothing_released_is_removed_or_changed():
    assert sorted(PINNED - NOW) == []


def test_nothing_becomes_public_by_accident():
    assert sorted(NOW - PINNED) == []
