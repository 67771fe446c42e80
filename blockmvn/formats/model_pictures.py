"""Figures of a fit and of a prediction."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from blockmvn.formats.pictures import new_figure, plain_text
from blockmvn.tiles.grid import Array

_FILLED = 6
_DOTS = 200_000
"""More would only cover each other."""


def fit(title: str, variogram: Any, y: Array, mean: Array, variance: Array) -> Any:
    """`variogram` is None without a kernel."""
    figure = new_figure(12.5 if variogram else 8.6, 4.2)
    *first, versus, errors = figure.subplots(1, 3 if variogram else 2)
    figure.suptitle(title, fontsize="medium")
    for axes in first:
        sizes = 8 + 50 * variogram.counts / variogram.counts.max()
        axes.scatter(variogram.distances, variogram.semivariances, sizes, label="residuals")
        axes.plot(*variogram.curve, color="firebrick", label="fitted")
        axes.set(xlabel=f"distance{variogram.unit}", ylabel="semivariance", title="variogram")
        axes.set(xlim=(0, None), ylim=(0, None))
        axes.locator_params(nbins=5)
        axes.legend(frameon=False, loc="lower right")
    known = np.isfinite(mean)
    y, mean, z = y[known], mean[known], (y - mean)[known] / np.sqrt(variance[known])
    some = slice(None, None, 1 + 10 * len(y) // _DOTS)
    size = float(np.clip(4000 / len(y), 2, 16))
    versus.scatter(mean[some], y[some], size, alpha=0.6, linewidths=0, rasterized=True)
    versus.axline((mean.mean(), mean.mean()), slope=1, color="firebrick", linewidth=1)
    rmse = np.sqrt(np.mean((y - mean) ** 2))
    versus.set(xlabel="predicted", ylabel="observed", title=f"leave one out: RMSE {rmse:.3g}")
    versus.locator_params(nbins=5)
    count = int(np.clip(2 * len(z) ** 0.4, 8, 60))
    errors.hist(np.clip(z, -5, 5), np.linspace(-5, 5, count + 1), density=True, alpha=0.7)
    line = np.linspace(-5, 5, 200)
    errors.plot(line, np.exp(-(line**2) / 2) / np.sqrt(2 * np.pi), color="firebrick")
    inside = f"{np.mean(np.abs(z) < 1.96):.1%} within ±1.96"
    errors.set(xlabel="error over its standard deviation", ylabel="density", title=inside)
    return figure


def _map(axes: Any, points: Array, values: Array, colours: str) -> Any:
    """Points that are much of a grid fill its cells, where dots would leave stripes."""
    (x, i), (y, j) = (np.unique(each, return_inverse=True) for each in points.T)
    if min(len(x), len(y)) > 1 and len(x) * len(y) <= _FILLED * len(values):
        image = np.full((len(y), len(x)), np.nan)
        image[j, i] = values
        return axes.pcolormesh(x, y, image, cmap=colours, rasterized=True)
    some = slice(None, None, 1 + len(values) // _DOTS)
    size = float(np.clip(30_000 / len(values), 1, 60))
    style = {"s": size, "marker": "s", "linewidths": 0, "cmap": colours, "rasterized": True}
    return axes.scatter(*points[some].T, c=values[some], **style)


def prediction(points: Array, names: Sequence[str] | None, mean: Array, sd: Array) -> Any:
    """For points with one or two coordinates."""
    x, y = map(plain_text, [*names, "y"][:2] if names else ("x", "y"))
    if points.shape[1] == 1:
        figure, order = new_figure(7.5, 4.2), points[:, 0].argsort()
        axes, at, mean, sd = figure.subplots(), points[order, 0], mean[order], sd[order]
        axes.fill_between(at, mean - 1.96 * sd, mean + 1.96 * sd, alpha=0.3, label="± 1.96 sd")
        axes.plot(at, mean, label="mean")
        axes.set(xlabel=x)
        axes.legend(frameon=False)
        return figure
    width, height = np.ptp(points, axis=0)
    alike = 0.2 * width < height < 5 * width
    figure = new_figure(10.5, 1 + 3.8 * float(np.clip(height / width, 0.5, 1.3) if alike else 1))
    panels = ("mean", mean, "viridis"), ("standard deviation", sd, "magma")
    for axes, (title, values, colours) in zip(
        figure.subplots(1, 2, sharey=True), panels, strict=True
    ):
        figure.colorbar(_map(axes, points, values, colours), shrink=0.85)
        axes.set(title=title, xlabel=x, aspect="equal" if alike else "auto")
        axes.locator_params(nbins=4)
    figure.axes[0].set(ylabel=y)
    return figure
