import numpy as np
import pytest
import scipy.linalg
import zarr
from support import close

import blockmvn as bm

ROOT = np.random.default_rng(0).standard_normal((13, 30, 2)) @ [1, 1j]
SIGMA, X = ROOT @ ROOT.conj().T, ROOT.T[:4]
LOWER = np.linalg.cholesky(SIGMA)


@pytest.mark.parametrize("out", [None, "factor.zarr"])
def test_every_transpose_is_the_conjugate_one(out):
    factor = bm.cholesky(SIGMA, out, tile=5)
    close(factor.upper, scipy.linalg.cholesky(SIGMA))
    close(factor.solve(X.T), np.linalg.solve(SIGMA, X.T))
    close(factor.solve_triangular(X.T, transpose=True), np.linalg.solve(LOWER.conj().T, X.T))
    close(factor.inverse(), np.linalg.inv(SIGMA))
    close(factor.whiten(factor.correlate(X, mean=1j), mean=1j), X)
    squares = np.einsum("ij,ji->i", X.conj(), np.linalg.solve(SIGMA, X.T)).real
    close(factor.logpdf(X), -13 * np.log(np.pi) - np.linalg.slogdet(SIGMA)[1] - squares)
    weights = SIGMA[6:, :6] @ np.linalg.inv(SIGMA[:6, :6])
    parts = bm.block_ldl(SIGMA, 6, tile=4)
    close(parts.multiplier, weights)
    close(parts.schur, SIGMA[6:, 6:] - weights @ SIGMA[:6, 6:])
    close(bm.condition(SIGMA, range(6), X[0, :6], tile=4).mean, weights @ X[0, :6])
    assert bm.verify(factor, SIGMA).ok
    assert not bm.verify(factor, SIGMA.conj()).ok
    assert bm.diagnose(SIGMA - 9 * np.eye(13)).smallest_eigenvalue == pytest.approx(
        np.linalg.eigvalsh(SIGMA)[0] - 9
    )


def test_samples_are_circular():
    x = bm.simulate(SIGMA, 40_000, "x.zarr", seed=1, tile=5)[:]
    close(
        zarr.open_group("x.zarr", mode="r")["data"][:],
        bm.standard_normal(40_000, 13, seed=1, dtype="complex128")[:] @ LOWER.T,
    )
    close(x.T @ x.conj() / len(x), SIGMA, 0.02)
    assert np.abs(x.T @ x / len(x)).max() < 0.02 * np.abs(SIGMA).max()
    assert bm.verify(x, SIGMA).ok
    assert not bm.verify(x.conj(), SIGMA).ok
    assert bm.simulate(SIGMA, 1, dtype="float32").dtype == np.complex64


def test_no_call_drops_an_imaginary_part():
    real = bm.cholesky(SIGMA.real)
    close(real.solve(X.T), np.linalg.solve(SIGMA.real, X.T))
    close(real.correlate(X), X @ real.lower[:].T)
    for call in (
        lambda: real.sample(1, mean=1j),
        lambda: real.logpdf(X),
        lambda: bm.cholesky(SIGMA, tolerance=1e-6),
        lambda: bm.simulate(SIGMA, 1, df=3),
        lambda: bm.simulate(SIGMA, 1, "x.csv"),
        lambda: bm.covariance(X),
        lambda: bm.repair(SIGMA),
        lambda: bm.kernel(X, "gaussian", range=1),
        lambda: bm.iman_conover(X, np.eye(13)),
    ):
        with pytest.raises(ValueError, match="complex"):
            call()
    with pytest.raises(ValueError, match="not Hermitian"):
        bm.cholesky(ROOT @ ROOT.T)
