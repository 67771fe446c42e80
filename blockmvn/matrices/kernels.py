"""Covariances that are a function of the distance between points."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, kve

from blockmvn.errors import InputError
from blockmvn.tiles.grid import Array, strips
from blockmvn.tiles.source import Formula, Points, Source, digest

MODELS = ("exponential", "gaussian", "spherical", "matern")
METRICS = ("euclidean", "cityblock", "haversine", "chordal")
EARTH_RADIUS_KM = 6371.0088
"""The mean radius of the WGS 84 ellipsoid."""
MOST_SMOOTHNESS = 50.0
_CLEARANCE = 1e-12
"""By this share a gap must pass the range to count as beyond it: far more than distances round."""


def _matern(h: Array, nu: float) -> Array:
    """2¹⁻ᵛ/Γ(ν) hᵛ Kᵥ(h)."""
    if nu in (0.5, 1.5, 2.5):
        polynomial = 1.0 if nu == 0.5 else 1 + h if nu == 1.5 else 1 + h + h * h / 3
        return np.asarray(polynomial * np.exp(-h))
    with np.errstate(all="ignore"):
        values = np.exp((1 - nu) * math.log(2) - gammaln(nu) + nu * np.log(h) - h) * kve(nu, h)
        # Kᵥ overflows near 0, where the series' first two terms are exact to rounding.
        limit = np.where(h > 1, 0.0, 1 - h * h / (4 * nu - 4) if nu > 1 else 1.0)
    return np.where(np.isfinite(values) & (values > 0), np.minimum(values, 1.0), limit)


@dataclass(frozen=True)
class Model:
    form: str | Callable[[Array], Array]
    range: float
    sill: float
    nugget: float
    smoothness: float | None
    metric: str

    def correlation(self, h: Array) -> Array:
        """The correlation at distances `h`, in units of the range. It may overwrite `h`."""
        if callable(self.form):
            try:
                values = np.asarray(self.form(h))
            except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
                raise InputError(
                    f"the model function failed on an array of distances ({type(error).__name__}: "
                    f"{error}). Write it for arrays, with np.exp and np.where."
                ) from error
            if values.shape != h.shape or values.dtype.kind not in "fiub":
                raise InputError(
                    "the model function must take an array of distances and return real "
                    f"numbers of the same shape, not {values.dtype} of shape {values.shape}."
                )
            return values
        if self.form == "matern":
            return _matern(h, self.smoothness or 0.5)
        if self.form == "spherical":
            np.minimum(h, 1.0, out=h)
            return np.asarray((1 - h) ** 2 * (1 + h / 2))
        if self.form == "gaussian":
            h *= h
        return np.asarray(np.exp(np.negative(h, out=h), out=h))

    @property
    def accuracy(self) -> float:
        """The relative rounding of an entry. The general Matérn passes through large logarithms."""
        nu = self.smoothness
        return 2.0**-53 * (1 if nu in (None, 0.5, 1.5, 2.5) else 16 * (1 + (nu or 0)))

    def flaw(self, dimensions: int) -> str | None:
        """Why this model may not be a covariance, and what would be one."""
        if callable(self.form):
            return (
                "Not every function of distance is a covariance. Use a built-in model, or "
                "`blockmvn repair`."
            )
        smooth = self.form == "gaussian" or (self.smoothness or 0) > 0.5
        if self.metric == "haversine" and smooth:
            return f'This {self.form} model is not valid on great circles. Use metric="chordal".'
        if self.form == "spherical" and dimensions > 3:
            return (
                f"The spherical model is valid in up to 3 dimensions, and the points have "
                f'{dimensions}. Use model="exponential".'
            )
        if self.metric == "cityblock" and dimensions > 1 and (smooth or self.form == "spherical"):
            return (
                f"This {self.form} model is not valid on city-block distances. Use "
                'metric="euclidean", or model="exponential".'
            )
        return None


def on_sphere(points: Array) -> Array:
    """Longitudes and latitudes in degrees as points in space, in kilometres."""
    lon, lat = np.radians(points).T
    unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return np.asarray(EARTH_RADIUS_KM * np.column_stack(unit))


class Kernel(Source):
    """Each entry is the covariance of its row's point and its column's."""

    tag = "kernel"
    dtype = np.dtype(np.float64)
    points: Points

    def __init__(self, points: Points, model: Model) -> None:
        from scipy.spatial.distance import cdist

        self.points, self.model, self._distances = points, model, cdist
        self.shape = len(points.rows), len(points.cols)
        # A user's function may return NaN, so what it gives is checked like a stored matrix.
        self.symmetric = not callable(model.form) and np.array_equal(points.rows, points.cols)
        flaw = model.flaw(points.coordinates.shape[1])
        nugget = model.nugget and (model.nugget / model.sill if model.sill else math.inf)
        self.formula = Formula(model.accuracy, flaw, nugget)

    @classmethod
    def among(cls, coordinates: Array, model: Model) -> "Kernel":
        everyone = np.arange(len(coordinates))
        return cls(Points(coordinates, everyone, everyone), model)

    def take(self, rows: Array | None = None, cols: Array | None = None, tile: int = 0) -> "Kernel":
        down, across = (slice(None) if side is None else side for side in (rows, cols))
        return Kernel(self.points.take(down, across), self.model)

    def subset(self, variables: Array) -> "Kernel":
        return self.take(variables, variables)

    def known_diagonal(self) -> Array | None:
        if not self.symmetric:
            return None
        return np.full(self.shape[0], self.model.sill + self.model.nugget, self.dtype)

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        model, at = self.model, self.points.take(rows, cols)
        others = at.coordinates[at.cols]
        for band in strips(*out.shape):
            metric = "cityblock" if model.metric == "cityblock" else "euclidean"
            h = self._distances(at.coordinates[at.rows[band]], others, metric)
            if model.metric == "haversine":
                h = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(h / (2 * EARTH_RADIUS_KM), 1.0))
            h /= model.range
            np.multiply(model.correlation(h), model.sill, out=out[band], casting="same_kind")
        if model.nugget:
            _, at_rows, at_cols = np.intersect1d(at.rows, at.cols, True, return_indices=True)
            out[at_rows, at_cols] += model.nugget

    def known_zero(self, rows: slice, cols: slice) -> bool:
        if self.model.form != "spherical":
            return False
        at = self.points.take(rows, cols)
        a, b = at.coordinates[at.rows], at.coordinates[at.cols]
        gap = np.maximum(np.maximum(a.min(0) - b.max(0), b.min(0) - a.max(0)), 0)
        return math.hypot(*gap) >= self.model.range * (1 + _CLEARANCE)

    def identity(self) -> str | None:
        if callable(self.model.form):
            return None
        model, at = self.model, self.points
        settings = {
            "form": model.form,
            "range": model.range,
            "sill": model.sill,
            "nugget": model.nugget,
            "smoothness": model.smoothness,
            "metric": model.metric,
        }
        return digest(self.tag, at.coordinates, at.rows, at.cols, settings)
