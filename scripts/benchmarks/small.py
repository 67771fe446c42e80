"""Calls in memory beside SciPy and NumPy."""

import timeit
from functools import partial

import numpy as np
import scipy.linalg
import scipy.stats

import blockmvn as bm
from benchmarks.harness import ratio, summary

_BATCH_SECONDS = 0.15
"""Longer than BLAS's threads spin after a call, so that no contender pays for the other's."""


def _covariance(d):
    points = np.random.default_rng(0).random((d, 2))
    scales = np.random.default_rng(1).uniform(0.5, 2, d)
    return bm.kernel(points, "exponential", range=0.5, nugget=0.01)[:] * np.outer(scales, scales)


def _race(bench, job, ours, peer):
    """Both in this process, in batches that alternate."""
    timers = [timeit.Timer(ours), timeit.Timer(peer)]
    counts = [max(1, int(_BATCH_SECONDS / min(timer.repeat(3, 1)))) for timer in timers]
    rounds = [
        [timer.timeit(count) / count for timer, count in zip(timers, counts, strict=True)]
        for _ in range(2 * bench.repeats + 1)
    ]
    own, theirs = (summary(times) for times in zip(*rounds, strict=True))
    bench.row(job, own, f"{ratio(own, theirs)} of the peer's {theirs.seconds:.3g}")


def _simulation(bench, n, d):
    sigma, mean, rng = _covariance(d), np.arange(float(d)), np.random.default_rng(1)
    _race(
        bench,
        f"simulate, {n:,} × {d:,}",
        partial(bm.simulate, sigma, n, mean=mean, seed=1),
        partial(rng.multivariate_normal, mean, sigma, n, method="cholesky"),
    )


def _new_density(sigma, x):
    return bm.cholesky(sigma).logpdf(x)


def small(bench):
    for d in (10, 72, 300, 1000):
        sigma, x = _covariance(d), np.random.default_rng(2).standard_normal(d)
        factor, frozen = bm.cholesky(sigma), scipy.stats.multivariate_normal(cov=sigma)
        for name in ("logpdf", "mahalanobis", "whiten"):
            ours = partial(getattr(factor, name), x)
            _race(bench, f"{name}, d = {d:,}", ours, partial(frozen.logpdf, x))
        solve = partial(scipy.linalg.cho_solve, scipy.linalg.cho_factor(sigma, lower=True), x)
        _race(bench, f"solve, d = {d:,}", partial(factor.solve, x), solve)
    for d in (72, 1000):
        sigma, x = _covariance(d), np.ones(d)
        peer = partial(scipy.linalg.cholesky, sigma, lower=True)
        _race(bench, f"cholesky, d = {d:,}", partial(bm.cholesky, sigma), peer)
        peer = partial(scipy.stats.multivariate_normal.logpdf, x, cov=sigma)
        _race(bench, f"cholesky and one logpdf, d = {d:,}", partial(_new_density, sigma, x), peer)
    _simulation(bench, 1000, 10)


def tall(bench):
    for n, d in ((10**7, 3), (10**6, 100), (10**5, 1000)):
        _simulation(bench, n, d)
