"""Ellipses around a pair of variables that hold the share of samples that they are named for."""

from dataclasses import dataclass

import numpy as np

from blockmvn.tiles.grid import Array

LEVELS = np.array([0.5, 0.9, 0.99])
_CHANCE = 3.5
"""Standard errors by which an ellipse may miss its share before the rows count as not normal."""
_DETERMINED = 1e-14
"""A variable that keeps less of its variance has only rounding left: chosen, at about 45 ε."""


@dataclass(frozen=True)
class Ellipses:
    center: Array
    root: Array
    """Lower triangular. Each ellipse is the center plus this times a circle."""
    radii: Array
    family: str
    """What their sizes come from."""
    whitened: Array | None
    """The rows, unless one variable determines the other."""

    @property
    def held(self) -> Array | None:
        if self.whitened is None:
            return None
        return np.asarray((np.hypot(*self.whitened.T)[:, None] <= self.radii).mean(axis=0))


def _around(dots: Array, center: Array, shape: Array, radii: Array, family: str) -> Ellipses:
    (a, _), (b, c) = shape
    slope = b / np.sqrt(a) if a > 0 else 0.0
    root = np.array([[np.sqrt(max(a, 0)), 0], [slope, np.sqrt(max(c - slope**2, 0))]])
    free = a > 0 and root[1, 1] ** 2 > _DETERMINED * c
    whitened = np.linalg.solve(root, (dots - center).T).T if free else None
    return Ellipses(center, root, radii, family, whitened)


def _robust_shape(dots: Array, center: Array) -> Array:
    """Tyler's estimate, which needs no moments. Half of the rows lie within a radius of 1.18."""
    rows, shape = (dots - center)[(dots != center).any(axis=1)], np.cov(dots.T)
    for _ in range(30):
        squares = np.einsum("ij,ij->i", rows, np.linalg.solve(shape, rows.T).T)
        better = (rows.T / squares) @ rows * (np.median(squares) / np.log(2) / len(rows))
        if np.linalg.det(better) < 1e-9 * better[0, 0] * better[1, 1]:  # many ties on one line
            break
        shape = better
    return np.asarray(shape)


def ellipses(dots: Array, sigma: Array | None, df: float | None) -> Ellipses:
    """Those of a normal or a t with the shape `sigma`. Without one, they follow the rows."""
    normal = np.sqrt(-2 * np.log1p(-LEVELS))
    middle = np.median(dots, axis=0)
    if sigma is not None and df:
        radii = np.sqrt(df * np.expm1(-2 / df * np.log1p(-LEVELS)))
        return _around(dots, middle, sigma, radii, f"t with df = {df:g}")
    found = _around(
        dots, dots.mean(axis=0), np.cov(dots.T) if sigma is None else sigma, normal, "normal"
    )
    if sigma is not None or (held := found.held) is None:
        return found
    allowed = _CHANCE * np.sqrt(LEVELS * (1 - LEVELS) / len(dots)) + 1 / len(dots)
    if not df and (np.abs(held - LEVELS) <= allowed).all():
        return found
    own = _around(dots, middle, _robust_shape(dots, middle), normal, "quantiles")
    if own.whitened is None:
        return found
    radii = np.quantile(np.hypot(*own.whitened.T), LEVELS)
    return Ellipses(own.center, own.root, radii, own.family, own.whitened)
