import numpy as np
import pytest
from scipy.stats import spearmanr
from support import close, countdown, invoke, refusal, report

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
        "solve factor.zarr x.npy --triangular": np.linalg.solve(np.linalg.cholesky(SIGMA), X),
        "schur sigma.npy --leading 5": np.linalg.inv(np.linalg.inv(SIGMA)[5:, 5:]),
        condition: np.c_[given.mean, given.variance],
        f"{condition} -n 3 --seed 1": given.sample(3, seed=1),
        f"{condition} --covariance": given.covariance(),
        "covariance x.npy --columns 2,0": np.cov(X[:, [2, 0]].T),
        "factor r.npy --sd 3": np.linalg.cholesky(SIGMA),
    }.items():
        report(f"{line} -o out.zarr --overwrite")
        close(bm.open("out.zarr"), expected)


def test_factor_extends_a_stored_one():
    np.save("first.npy", SIGMA[:6, :6])
    report("factor first.npy -o first.zarr --tile 3")
    found = report("factor sigma.npy --extend first.zarr -o all.zarr")
    assert found["logdet"] == pytest.approx(np.linalg.slogdet(SIGMA)[1])
    close(bm.open_factor("all.zarr").lower, np.linalg.cholesky(SIGMA))
    np.save("other.npy", 2 * SIGMA)
    assert "is not the matrix" in refusal("factor other.npy --extend first.zarr -o o.zarr")
    assert invoke("factor sigma.npy --extend first.zarr --jitter 1 -o o.zarr").exit_code == 2


def test_schur_writes_all_three_parts_of_ldl():
    report("schur sigma.npy --leading 4 --ldl -o ldl.zarr")
    m, a, s = (bm.open("ldl.zarr", name=name)[:] for name in ("multiplier", "leading", "schur"))
    close(np.block([[a, a @ m.T], [m @ a, s + m @ a @ m.T]]), SIGMA)


def test_iman_conover_gives_the_rank_correlation_and_keeps_the_values():
    table = np.random.default_rng(0).exponential(size=(2000, 3))
    np.save("t.npy", table)
    np.save("r.npy", [[1, -0.6], [-0.6, 1]])
    assert report("iman-conover t.npy r.npy --columns 2,0 --seed 1 -o y.npy")["seed"] == 1
    found = np.load("y.npy")
    assert np.array_equal(np.sort(found, axis=0), np.sort(table[:, [2, 0]], axis=0))
    assert spearmanr(found).statistic == pytest.approx(-0.6, abs=0.02)


def test_verify_says_so_in_its_exit_status():
    np.save("other.npy", 2 * SIGMA)
    assert report("verify factor.zarr sigma.npy")["ok"] is True
    assert invoke("verify factor.zarr --sigma other.npy").exit_code == 1
