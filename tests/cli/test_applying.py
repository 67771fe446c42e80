import numpy as np
import pytest
from support import close, countdown, invoke, report

import blockmvn as bm

SIGMA, X = countdown(9), np.random.default_rng(0).standard_normal((9, 9))


@pytest.fixture(autouse=True)
def files(in_own_folder):
    np.save("sigma.npy", SIGMA)
    np.save("x.npy", X)
    report("factor sigma.npy -o factor.zarr --tile 4")


@pytest.mark.parametrize("sigma", ["sigma.npy", "factor.zarr"])
@pytest.mark.parametrize("name", ["solve", "correlate", "whiten", "logpdf", "mahalanobis"])
def test_a_command_takes_a_covariance_or_a_factor(name, sigma):
    assert report(f"{name} {sigma} x.npy -o out.zarr")["d"] == 9
    close(bm.open("out.zarr"), getattr(bm.cholesky(SIGMA), name)(X))


def test_the_other_commands_match_their_calls():
    given = bm.condition(SIGMA, [0, 1, 5], [1, -2, 3], mean=1)
    condition = "condition sigma.npy --given 0:2,5 --values 1,-2,3 --mean 1"
    np.save("r.npy", SIGMA / 9)
    for line, expected in {
        "inverse factor.zarr": np.linalg.inv(SIGMA),
        "solve factor.zarr x.npy --transpose": np.linalg.solve(np.linalg.cholesky(SIGMA).T, X),
        "schur sigma.npy --leading 5": bm.schur(SIGMA, 5),
        condition: np.c_[given.mean, given.variance],
        f"{condition} -n 3 --seed 1": given.sample(3, seed=1),
        f"{condition} --covariance": given.covariance(),
        "covariance x.npy --columns 2,0": np.cov(X[:, [2, 0]].T),
        "factor r.npy --sd 3": np.linalg.cholesky(SIGMA),
    }.items():
        report(f"{line} -o out.zarr --overwrite")
        close(bm.open("out.zarr"), expected)


def test_verify_says_so_in_its_exit_status():
    np.save("other.npy", 2 * SIGMA)
    assert report("verify factor.zarr sigma.npy")["ok"] is True
    assert invoke("verify factor.zarr --sigma other.npy").exit_code == 1
