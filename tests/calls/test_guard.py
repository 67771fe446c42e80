"""Inputs are never changed, and a change by anyone else is noticed."""

import os
from pathlib import Path

import numpy as np
import pytest
import zarr
from support import countdown, interrupted

import blockmvn as bm
import blockmvn.calls.sigma

SIGMA = countdown(24)


def midway(monkeypatch, change):
    """Make a change between the check of the input and its factorization."""
    factorize = blockmvn.calls.sigma.factorize
    monkeypatch.setattr(
        blockmvn.calls.sigma, "factorize", lambda *given: (change(), factorize(*given))[1]
    )


def edit_npy():
    values = np.load("sigma.npy", mmap_mode="r+")
    values[-1, -1] += 1
    values.flush()
    os.utime("sigma.npy", (1, 1))  # a coarse clock may not have moved yet


def edit_zarr():
    zarr.open_array("sigma.zarr")[-1, -1] += 1


@pytest.mark.parametrize(("path", "edit"), [("sigma.npy", edit_npy), ("sigma.zarr", edit_zarr)])
def test_a_file_that_changes_during_a_run_gives_no_silent_result(path, edit, monkeypatch):
    np.save("sigma.npy", SIGMA)
    zarr.create_array("sigma.zarr", data=SIGMA, chunks=(8, 8))
    midway(monkeypatch, edit)
    with pytest.raises(ValueError, match="changed while it was being read"):
        bm.cholesky(path, "factor.zarr")
    assert sorted(os.listdir()) == ["sigma.npy", "sigma.zarr"]


def test_a_store_in_a_bucket_that_changes_during_a_run_gives_no_result(bucket, monkeypatch):
    sigma = zarr.create_array(f"{bucket}/changing.zarr", data=SIGMA)
    midway(monkeypatch, lambda: sigma.__setitem__((0, 0), 99))
    with pytest.raises(ValueError, match="changed while it was being read"):
        bm.cholesky(f"{bucket}/changing.zarr", "factor.zarr")


def test_a_touched_file_is_checked_again_or_else_warned_of(monkeypatch):
    np.save("sigma.npy", SIGMA)
    dates = iter(range(1, 3))
    midway(monkeypatch, lambda: os.utime("sigma.npy", (1, next(dates))))
    assert bm.cholesky("sigma.npy", "factor.zarr").logdet == pytest.approx(
        np.linalg.slogdet(SIGMA)[1]
    )
    with pytest.warns(bm.BlockMVNWarning, match="written to while"):
        bm.cholesky("sigma.npy")


def test_another_versions_unfinished_work_is_kept_but_not_resumed(monkeypatch):
    interrupted(lambda: bm.cholesky(SIGMA, "factor.zarr", tile=4, workers=1))
    monkeypatch.setattr("blockmvn.calls.request.build", lambda: "newer")
    with pytest.raises(ValueError, match="another version"):
        bm.cholesky(SIGMA, "factor.zarr")
    assert list(Path().glob("factor.zarr.partial/*/result/data/c/*/*"))
    assert bm.verify(bm.cholesky(SIGMA, "factor.zarr", overwrite=True), SIGMA).ok


@pytest.mark.parametrize(
    "call",
    [
        lambda out: bm.simulate(SIGMA, 2, out, margins=f"bernoulli({out})", overwrite=True),
        lambda out: bm.simulate(SIGMA, 2, out, margins=bm.empirical(out), overwrite=True),
        lambda out: bm.simulate(SIGMA, 2, out, margins=[f"empirical({out})"] * 24, overwrite=True),
        lambda out: bm.latent_correlation(np.eye(24), f"bernoulli({out})", out, overwrite=True),
        lambda out: bm.simulate(SIGMA, 2, mean=out, factor=out, overwrite=True),
        lambda out: bm.covariance(SIGMA, out, groups=out, overwrite=True),
        lambda out: bm.covariance(bm.from_correlation(np.eye(24), out), out, overwrite=True),
    ],
)
def test_no_file_that_goes_into_a_result_can_be_its_output(call):
    values = np.resize([0.25, 0.5], 24)
    bm.open(values).save("values.zarr")
    with pytest.raises(ValueError, match="inputs are never changed"):
        call("values.zarr")
    assert np.array_equal(bm.open("values.zarr"), values)
