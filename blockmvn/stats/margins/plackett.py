"""The correlation of two staircases near ρ = ±1, where a power series is slow to converge.

With ρ = cos θ, the probability that both variables are below the thresholds h and k falls, as θ
grows, at the rate K(q) / 2π, where q = (h² − 2hk cos θ + k²) / sin² θ. For normals K is exp(−q/2)
(Plackett's identity), and for a t copula it is (1 + q/df)^(−df/2). At θ = 0 the probability is the
lesser of the two margins', so one integral from there gives the whole curve.
"""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from blockmvn.stats.margins.copula import normal_to_t
from blockmvn.stats.margins.staircase import Staircase
from blockmvn.tiles.grid import STRIP, Array, strips

STEPS = 256
"""Longer staircases are coarsened to this, and to half of it to tell the error: chosen, as the time
grows with its square (docs/margins.md has it)."""
_ANGLES = np.r_[0, np.geomspace(1e-4, 0.12, 24)[:-1], np.linspace(0.12, np.pi / 2, 37)]
"""Geometric at first, because each pair of thresholds sets in at about θ = |h − k|."""
_GAUSS = 0.5 + np.array([-1, 1]) / np.sqrt(12)
_PAST = 1e-3
"""How far past the weakest target the curve is followed: chosen, to give the spline knots there."""


class _Half:
    """The curve from ρ = `sign` to 0. A negative ρ is a positive one with `second` mirrored."""

    def __init__(
        self, first: Staircase, second: Staircase, sign: int, untied: float | None, df: float | None
    ) -> None:
        """With `untied`, the root of the product of the shares of untied pairs, it is Kendall's."""
        self.sign, self.untied, self.df = sign, untied, df
        self.h, self.k = first.thresholds[:, None], sign * second.thresholds[::sign]
        self.jumps = np.diff(first.values), np.diff(second.values)[::sign]
        self.masses = first.masses, second.masses[::sign]

    def _at_limit(self) -> Array:
        """The covariances of the events below each h and each k."""
        return np.asarray(ndtr(np.minimum(self.h, self.k)) * ndtr(-np.maximum(self.h, self.k)))

    def _correlations(self, covariances: Array) -> Array:
        if self.untied is None:
            return np.asarray(self.sign * (covariances @ self.jumps[1] @ self.jumps[0]))
        # τ = E sign(X − X′) sign(Y − Y′), from the excess over independence at each cell's corners.
        excess = np.zeros(np.add(covariances.shape, (0, 2, 2)))
        excess[:, 1:-1, 1:-1] = covariances
        across, along = np.diff(excess, axis=1), excess[:, 1:] + excess[:, :-1]
        cells = np.diff(across, axis=2) + 2 * np.outer(*self.masses)
        concordance = np.einsum("tij,tij->t", cells, along[..., 1:] + along[..., :-1])
        return np.asarray(self.sign * concordance / self.untied)

    def limit(self) -> float:
        return float(self._correlations(self._at_limit()[None])[0])

    def values(self) -> Iterator[Array]:
        """The correlations at `_ANGLES`, a few at a time."""
        df, covariances = self.df, self._at_limit()[None]
        h, k = (z if df is None else normal_to_t(z, df) for z in (self.h, self.k))
        squares, products = (h - k) ** 2, h * k
        yield self._correlations(covariances)
        for some in strips(len(_ANGLES) - 1, squares.size, STRIP // 4):
            widths = np.diff(_ANGLES)[some, None, None]
            falls = np.zeros((len(widths), *squares.shape))
            for node in _GAUSS:
                angles = _ANGLES[some, None, None] + node * widths
                q = squares / np.sin(angles) ** 2 + products / np.cos(angles / 2) ** 2
                q = q if df is None else df * np.log1p(q / df)
                falls += np.exp(-np.minimum(q, 600) / 2)  # subnormal numbers are slow
            covariances = covariances[-1] - np.cumsum(falls * widths, axis=0) / (4 * np.pi)
            yield self._correlations(covariances)


class Pair:
    """Two standardized staircases, for Kendall's τ or else for the correlation of their values."""

    def __init__(
        self, first: Staircase, second: Staircase, kendall: bool, df: float | None
    ) -> None:
        untied = ((1 - first.ties()) * (1 - second.ties())) ** 0.5 if kendall else None
        lengths = [STEPS] if max(len(first), len(second)) <= STEPS else [STEPS, STEPS // 2]
        coarsened = [(first.coarsened(most), second.coarsened(most)) for most in lengths]
        self._kendall = kendall
        self._halves = {
            sign: [_Half(*both, sign, untied, df) for both in coarsened] for sign in (1, -1)
        }

    def limits(self) -> tuple[Array, float]:
        """The least and the greatest correlation, and by how much they may be off."""
        found = [np.array([half.limit() for half in self._halves[sign]]) for sign in (-1, 1)]
        ends, doubts = self._extrapolated(np.transpose(found))
        return np.clip(ends, -1, 1), 2 * float(doubts.max())

    def solve(self, targets: Array) -> tuple[Array, Array]:
        """The nearest ρ to each target, and by how much the curve may be off there."""
        rho, doubts, left = np.zeros(len(targets)), np.zeros(len(targets)), np.arange(len(targets))
        for sign in (1, -1) if targets.mean() >= 0 else (-1, 1):
            if not len(left):
                break
            values, errors = self._curve(sign, float((sign * targets[left]).min()))
            knots = _ANGLES[: len(values)]
            angles = np.interp(np.arange(0, len(knots) - 0.99, 1 / 64), range(len(knots)), knots)
            weakness = np.maximum.accumulate(-sign * CubicSpline(knots, values)(angles))
            found = np.interp(-sign * targets[left], weakness, angles)
            rho[left], doubts[left] = sign * np.cos(found), np.interp(found, knots, errors)
            left = left[-sign * targets[left] > weakness[-1]]
        return rho, doubts

    def _curve(self, sign: int, weakest: float) -> tuple[Array, Array]:
        """The correlations at the first angles, until well past the `weakest` that is wanted."""
        found: list[Array] = []
        for half in self._halves[sign]:
            values = np.empty(0)
            for more in half.values():
                values = np.r_[values, more]
                if len(found) and len(values) >= len(found[0]):
                    break
                if not len(found) and np.count_nonzero(sign * values < weakest - _PAST) > 3:
                    break
            found.append(values)
        return self._extrapolated(np.array([values[: len(found[0])] for values in found]))

    def _extrapolated(self, values: Array) -> tuple[Array, Array]:
        """From the finer and the coarser staircases, the values for the true ones, and errors.

        The error falls with the square of a tread's width, so a third of the change remains, and
        half of that is allowed for. Kendall's falls with the width itself as ρ nears ±1.
        """
        change = values[0] - values[-1]
        return values[0] + change / 3, np.abs(change) * (2 / 3 if self._kendall else 1 / 6)
