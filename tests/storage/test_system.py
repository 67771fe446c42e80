"""What differs between the systems."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import blockmvn as bm
from blockmvn.engine import machine
from blockmvn.storage import system
from blockmvn.storage.locations import overlap


def test_a_sync_keeps_a_last_byte_that_ends_a_text_file_on_windows():
    Path("chunk").write_bytes(b"abc\x1a")
    system.sync_path("chunk")
    assert Path("chunk").read_bytes() == b"abc\x1a"


def test_a_native_absolute_path_and_its_url_are_one_place(tmp_path):
    x = bm.simulate(np.eye(3), 2, tmp_path / "a b" / "x.zarr", seed=1)
    assert np.array_equal(bm.open((tmp_path / "a b" / "x.zarr").as_uri()), x)
    assert os.listdir("a b") == ["x.zarr"]


@pytest.mark.parametrize(
    ("platform", "same"), [("win32", True), ("darwin", True), ("linux", False)]
)
def test_paths_that_differ_only_in_case(platform, same, monkeypatch):
    monkeypatch.setattr(sys, "platform", platform)
    assert overlap("/absent/X.zarr", "/absent/x.zarr/data") == same


def test_a_console_without_greek_letters_gets_them_spelled_out():
    command = [sys.executable, "-m", "blockmvn", "inverse", "--help"]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True
    )
    assert b"Write Sigma^-\xb9." in done.stdout


@pytest.mark.parametrize("memory", [{"MEM_PER_NODE": "2000"}, {"MEM_PER_CPU": "2000"}])
def test_the_defaults_keep_to_an_allocation_of_slurm(memory, monkeypatch):
    monkeypatch.setattr(machine, "resident", lambda: 1600 * 2**20)
    for name, value in {"CPUS_PER_TASK": "1", **memory}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (machine.cores(), machine.default_memory()) == (1, 100 * 2**20)
