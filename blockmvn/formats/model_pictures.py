"""Figures of a fit and of a prediction. With fewer axes than panels, the first ones are drawn."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from blockmvn.formats.pictures import DOTS, MOST_NAMED, Canvas, draw_map, map_size, plain_text
from blockmvn.tiles.grid import Array


def _variogram(axes: Any, found: Any) -> None:
    sizes = 8 + 50 * found.counts / found.counts.max()
    axes.scatter(found.distances, found.semivariances, sizes, label="residuals")
    axes.plot(*found.curve, color="firebrick", label="fitted")
    axes.set(xlabel=f"distance{found.unit}", ylabel="semivariance", title="variogram")
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.locator_params(nbins=5)
    axes.legend(frameon=False, loc="lower right")


def _versus(axes: Any, y: Array, mean: Array) -> None:
    some = slice(None, None, 1 + 10 * len(y) // DOTS)
    size = float(np.clip(4000 / len(y), 2, 16))
    axes.scatter(mean[some], y[some], size, alpha=0.6, linewidths=0, rasterized=True)
    axes.axline((mean.mean(), mean.mean()), slope=1, color="firebrick", linewidth=1)
    rmse = np.sqrt(np.mean((y - mean) ** 2))
    axes.set(xlabel="predicted", ylabel="observed", title=f"leave one out: RMSE {rmse:.3g}")
    axes.locator_params(nbins=5)


def _errors(axes: Any, z: Array) -> None:
    count = int(np.clip(2 * len(z) ** 0.4, 8, 60))
    axes.hist(np.clip(z, -5, 5), np.linspace(-5, 5, count + 1), density=True, alpha=0.7)
    line = np.linspace(-5, 5, 200)
    axes.plot(line, np.exp(-(line**2) / 2) / np.sqrt(2 * np.pi), color="firebrick")
    inside = f"{np.mean(np.abs(z) < 1.96):.1%} within ±1.96"
    axes.set(xlabel="error over its standard deviation", ylabel="density", title=inside)


def fit(canvas: Canvas, title: str, variogram: Any, y: Array, mean: Array, variance: Array) -> Any:
    """`variogram` is None without a kernel."""
    known = np.isfinite(mean)
    y, mean, z = y[known], mean[known], (y - mean)[known] / np.sqrt(variance[known])
    parts = [partial(_variogram, found=variogram)] * bool(variogram)
    parts += [partial(_versus, y=y, mean=mean), partial(_errors, z=z)]
    panels = canvas.panels(len(parts), (12.5 if variogram else 8.6, 4.2))
    for axes, draw in zip(panels, parts, strict=False):
        draw(axes)
    return canvas.finished(panels, title if canvas.axes is None else None)


def ranked(canvas: Canvas, labels: Sequence[str] | None, mean: Array, sd: Array) -> Any:
    """For variables that lie nowhere."""
    (axes,) = panels = canvas.panels(1, (7.5, 4.6))
    order = mean.argsort(kind="stable")[:: 1 + 100 * len(mean) // DOTS]
    few, at = len(mean) <= MOST_NAMED, np.linspace(1, len(mean), len(order))
    axes.vlines(
        at,
        (mean - 1.96 * sd)[order],
        (mean + 1.96 * sd)[order],
        alpha=0.7 if few else 0.2,
        label="± 1.96 sd",
    )
    axes.plot(at, mean[order], "o" if few else "-", color="firebrick", label="mean")
    if labels and few:
        axes.set_xticks(at, [plain_text(labels[i], 24) for i in order], rotation=90)
    else:
        axes.set(xlabel="rank")
    axes.legend(frameon=False)
    return canvas.finished(panels)


def prediction(canvas: Canvas, points: Array, names: Sequence[str], mean: Array, sd: Array) -> Any:
    """For points with one or two coordinates."""
    if points.shape[1] == 1:
        (axes,) = panels = canvas.panels(1, (7.5, 4.2))
        order = points[:, 0].argsort()
        at, mean, sd = points[order, 0], mean[order], sd[order]
        axes.fill_between(at, mean - 1.96 * sd, mean + 1.96 * sd, alpha=0.3, label="± 1.96 sd")
        axes.plot(at, mean, label="mean")
        axes.set(xlabel=plain_text(names[0]))
        axes.legend(frameon=False)
        return canvas.finished(panels)
    panels = canvas.panels(2, map_size(points, 2))
    maps = ("mean", mean, "viridis"), ("standard deviation", sd, "magma")
    for axes, (title, values, colours) in zip(panels, maps, strict=False):
        draw_map(axes, points, values, names, cmap=colours)
        axes.set_title(title)
    return canvas.finished(panels)
