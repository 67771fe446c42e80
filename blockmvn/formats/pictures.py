"""Figures, drawn with matplotlib but without its global state."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import Labelled

NBYTES = 2**23
"""Room for a heat map's pixels."""
_LEVELS = ((0.5, "-"), (0.9, "--"), (0.99, ":"))
_DETERMINED = 1e-14
"""A variable that keeps less of its variance has only rounding left: chosen, at about 45 ε."""


def load() -> Any:
    return messages.require("matplotlib.figure", "plot", "plot")


def new_figure(width: float, height: float) -> Any:
    return load().Figure((width, height), layout="constrained")


def plain_text(words: str) -> str:
    """Users' words stay words: two dollar signs would start a formula."""
    return messages.printable(words if len(words) <= 60 else words[:57] + "...").replace("$", r"\$")


def _cloud(axes: Any, dots: Array, root: Array, names: Sequence[str], title: str) -> None:
    axes.scatter(*dots.T, s=7, alpha=0.45, linewidths=0, rasterized=True)
    angles = np.linspace(0, 2 * np.pi, 200)
    for level, style in _LEVELS:
        circle = np.sqrt(-2 * np.log1p(-level)) * np.array([np.cos(angles), np.sin(angles)])
        ellipse = dots.mean(axis=0)[:, None] + root @ circle
        axes.plot(*ellipse, style, color="firebrick", linewidth=1.2, label=f"{level:.0%}")
    axes.set(xlabel=plain_text(names[0]), ylabel=plain_text(names[1]), title=title, box_aspect=1)


def scatter(
    dots: Array, covariance: Array, names: Sequence[str], title: str, whitened: bool
) -> Any:
    (a, _), (b, c) = covariance
    slope = b / np.sqrt(a) if a > 0 else 0.0
    root = np.array([[np.sqrt(max(a, 0)), 0], [slope, np.sqrt(max(c - slope**2, 0))]])
    figure = new_figure(9.2 if whitened else 5, 4.6)
    panels = figure.subplots(1, 1 + whitened, squeeze=False)[0]
    _cloud(panels[0], dots, root, names, title)
    panels[0].legend(title="probability", frameon=False)
    if whitened:
        if not (a > 0 and root[1, 1] ** 2 > _DETERMINED * c):
            raise InputError("one of these variables determines the other. Choose another pair.")
        z = np.linalg.solve(root, (dots - dots.mean(axis=0)).T).T
        _cloud(panels[1], z, np.eye(2), ["z₁", "z₂"], "the pair, whitened")
        panels[1].set_aspect("equal", adjustable="datalim")
    return figure


def _colours(values: Array) -> dict[str, Any]:
    finite = values[np.isfinite(values)]
    if finite.size and finite.min() < 0 < finite.max():
        reach = np.abs(finite).max()
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    return {"cmap": "viridis"}


def heatmap(image: Array, array: Labelled) -> Any:
    figure, (height, width) = new_figure(6.4, 5.2), array.source.shape
    axes = figure.subplots()
    extent = (-0.5, width - 0.5, height - 0.5, -0.5)
    shown = axes.imshow(
        image, extent=extent, aspect="auto", interpolation="nearest", **_colours(image)
    )
    what = "modulus" if array.source.dtype.kind == "c" else "entry"
    figure.colorbar(
        shown, label=what if image.shape == (height, width) else f"mean {what} of a block"
    )
    axes.set_title(f"{plain_text(array.name)} ({height:,} × {width:,})")
    axes.locator_params(integer=True)
    if array.rows and height <= 30:
        axes.set_yticks(range(height), [plain_text(label) for label in array.rows])
    if array.cols and width <= 30:
        axes.set_xticks(range(width), [plain_text(label) for label in array.cols], rotation=90)
    return figure


def field(points: Array, values: Array, names: Sequence[str] | None, title: str) -> Any:
    figure = new_figure(6.4, 5.2)
    x, y = [*(names or ()), "x", "y"][:2] if names else ("x", "y")
    axes = figure.subplots()
    axes.set(title=plain_text(title), xlabel=plain_text(x))
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        axes.plot(points[order, 0], values[order])
        return figure
    size = float(np.clip(40_000 / len(values), 2, 60))
    shown = axes.scatter(
        *points.T, c=values, s=size, linewidths=0, rasterized=True, **_colours(values)
    )
    axes.set(ylabel=plain_text(y), aspect="equal")
    figure.colorbar(shown)
    return figure


def render(figure: Any, kind: str) -> bytes:
    """The same figure gives the same bytes."""
    matplotlib = messages.require("matplotlib", "plot", "plot")
    file = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "blockmvn"}):
        figure.savefig(
            file, format=kind, dpi=110, metadata={"Date": None} if kind == "svg" else None
        )
    return file.getvalue()
