"""Figures, drawn with matplotlib but without its global state."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import Labelled

NBYTES = 2**23
"""Room for a heat map's pixels."""
DOTS = 200_000
"""More would only cover each other."""
_FILLED = 6
"""Points fill the cells of a grid if they are at least one in so many of them."""
MOST_NAMED = 40
"""More variables than these get no names on a heat map."""


def load() -> Any:
    return messages.require("matplotlib.figure", "plot", "plot")


def shortened(words: str, most: int) -> str:
    return words if len(words) <= most else f"{words[: most // 2 - 1]}…{words[-most // 2 :]}"


def plain_text(words: str, most: int = 60) -> str:
    """Users' words stay words: two dollar signs would start a formula."""
    return messages.printable(shortened(words, most)).replace("$", r"\$")


@dataclass(frozen=True)
class Canvas:
    """Where a picture goes, and what the user calls it."""

    axes: Any = None
    title: str | None = None

    def panels(self, count: int, size: tuple[float, float], least: int = 1) -> list[Any]:
        """The user's axes, of which `least` will do, or else those of a new figure."""
        if self.axes is None:
            figure = load().Figure(size, layout="constrained")
            figure._repr_png_ = partial(render, figure, "png")  # a notebook needs no pyplot then
            return list(figure.subplots(1, count, squeeze=False)[0])
        own = list(np.ravel(np.array(self.axes, object)))
        if not least <= len(own) <= count or not all(hasattr(x, "imshow") for x in own):
            wanted = f"{least} to {count}" if least < count else count
            raise InputError(f"`ax` must be {wanted} of Matplotlib's axes for this picture.")
        return own

    def finished(self, panels: list[Any], title: str | None = None) -> Any:
        """The figure. `title` stands above all panels, unless the user has given one."""
        figure = panels[0].figure
        words = title if self.title is None else self.title
        if words is not None:
            words = "\n".join(plain_text(line, 10**4) for line in words.split("\n"))
            if self.axes is None and len(panels) > 1:
                figure.suptitle(words, fontsize="medium", wrap=True)
            elif len(panels) == 1 or self.title is not None:
                panels[0].set_title(words, wrap=True)
        return figure.figure


def _cloud(
    axes: Any, dots: Array, outlines: Array, labels: list[str], names: Sequence[str]
) -> None:
    axes.scatter(*dots.T, s=7, alpha=0.45, linewidths=0, rasterized=True)
    for outline, label, style in zip(outlines, labels, ("-", "--", ":"), strict=True):
        axes.plot(*outline, style, color="firebrick", linewidth=1.2, label=label)
    axes.set(xlabel=plain_text(names[0]), ylabel=plain_text(names[1]), box_aspect=1)
    axes.locator_params(nbins=5)
    # A few rows far out in heavy tails would leave the others in one dot.
    for at, limit in enumerate((axes.set_xlim, axes.set_ylim)):
        low, high = outlines[-1, at].min(), outlines[-1, at].max()
        if (
            np.ptp(dots[:, at]) > 4 * (high - low) > 0
            and np.mean((low < dots[:, at]) & (dots[:, at] < high)) > 0.95
        ):
            limit(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low)


def scatter(
    canvas: Canvas,
    dots: Array,
    found: Any,
    levels: Array,
    names: Sequence[str],
    title: str,
    whitened: bool,
) -> Any:
    """`found` are the `Ellipses` of the dots."""
    if whitened and found.whitened is None:
        raise InputError("one of these variables determines the other. Choose another pair.")
    panels = canvas.panels(1 + whitened, (9.2 if whitened else 5, 4.6), 1 + whitened)
    angles = np.linspace(0, 2 * np.pi, 200)
    circles = found.radii[:, None, None] * np.array([np.cos(angles), np.sin(angles)])
    labels = [f"{level:.0%}" for level in levels]
    if found.family != "quantiles" and (held := found.held) is not None:
        labels = [f"{label} (holds {x:.1%})" for label, x in zip(labels, held, strict=True)]
    _cloud(panels[0], dots, found.center[:, None] + found.root @ circles, labels, names)
    panels[0].set_title(title)
    panels[0].legend(title=found.family, fontsize="small", title_fontsize="small", framealpha=0.7)
    if whitened:
        _cloud(panels[1], found.whitened, circles, labels, ["z₁", "z₂"])
        panels[1].set_title("the pair, whitened")
        reach = np.abs([*panels[1].get_xlim(), *panels[1].get_ylim()]).max()
        panels[1].set(xlim=(-reach, reach), ylim=(-reach, reach))
    return canvas.finished(panels)


def colours(values: Array, *, clipped: bool = False) -> dict[str, Any]:
    """Centred on 0 if there are both signs. If `clipped`, a few large values set no limits."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return {"cmap": "viridis"}
    reach, sizes = np.abs(finite).max(), np.abs(finite[finite != 0])
    if clipped and sizes.size > 100 and 10 * (usual := np.quantile(sizes, 0.9)) < reach:
        reach = 3 * usual
    if finite.min() < 0 < finite.max():
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    return {"cmap": "viridis", "vmin": max(finite.min(), -reach), "vmax": min(finite.max(), reach)}


def heatmap(canvas: Canvas, image: Array, array: Labelled, what: str, title: str) -> Any:
    height, width = array.source.shape
    named = array.labels and max(height, width) <= MOST_NAMED
    (axes,) = panels = canvas.panels(1, (7.6, 6.6) if named else (6.4, 5.2))
    extent, style = (-0.5, width - 0.5, height - 0.5, -0.5), colours(image, clipped=True)
    if what == "correlation" and image.shape == (height, width) and style.get("vmax", 0) > 0.99:
        reach = max(1.0, style["vmax"])  # one scale for all, so that two pictures compare
        style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    shown = axes.imshow(image, extent=extent, aspect="auto", interpolation="nearest", **style)
    below, above = (
        (sign * image > sign * style.get(key, 0)).any() for sign, key in ((-1, "vmin"), (1, "vmax"))
    )
    what = f"modulus of the {what}" if array.source.dtype.kind == "c" else what
    axes.figure.colorbar(
        shown,
        label=what if image.shape == (height, width) else f"{what}, mean of a block",
        extend=("neither", "min", "max", "both")[below + 2 * above],
    )
    axes.locator_params(integer=True, nbins=6)
    array = array.on_both_sides()
    for labels, count, ticks, turn in (
        (array.rows, height, axes.set_yticks, 0),
        (array.cols, width, axes.set_xticks, 90),
    ):
        if labels and count <= MOST_NAMED:
            names = [plain_text(label, 24) for label in labels]
            ticks(range(count), names, rotation=turn, fontsize="small" if count > 12 else None)
    return canvas.finished(panels, f"{title} ({height:,} × {width:,})")


def map_size(points: Array, panels: int) -> tuple[float, float]:
    width, height = np.ptp(points, axis=0)
    ratio = float(np.clip(height / width, 0.5, 1.3)) if _alike(points) else 1
    return 0.6 + 5.2 * panels, 1.1 + 3.8 * ratio


def _alike(points: Array) -> bool:
    """Both coordinates may be in one unit."""
    width, height = np.ptp(points, axis=0)
    return bool(0.2 * width < height < 5 * width)


def draw_map(axes: Any, points: Array, values: Array, names: Sequence[str], **style: Any) -> None:
    """Points that are much of a grid fill its cells, where dots would leave stripes."""
    (x, i), (y, j) = (np.unique(each, return_inverse=True) for each in points.T)
    if min(len(x), len(y)) > 3 and len(x) * len(y) <= _FILLED * len(values):
        image = np.full((len(y), len(x)), np.nan)
        image[j, i] = values
        shown = axes.pcolormesh(x, y, image, rasterized=True, **style)
    else:
        some = slice(None, None, 1 + len(values) // DOTS)
        size = float(np.clip(30_000 / len(values), 1, 60))
        shown = axes.scatter(
            *points[some].T, c=values[some], s=size, linewidths=0, rasterized=True, **style
        )
    axes.figure.colorbar(shown, shrink=0.85)
    aspect = "equal" if _alike(points) else "auto"
    axes.set(xlabel=plain_text(names[0]), ylabel=plain_text(names[1]), aspect=aspect)
    # Matplotlib reckons with ticks of three characters, and metres on a national grid have six.
    narrow = aspect == "equal" and np.ptp(x) < 0.5 * np.ptp(y)
    axes.locator_params("x", nbins=1 if narrow else 3, min_n_ticks=1 + (not narrow))
    axes.locator_params("y", nbins=5)
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 8))


def field(canvas: Canvas, points: Array, values: Array, names: Sequence[str], title: str) -> Any:
    (axes,) = panels = canvas.panels(1, map_size(points, 1) if len(names) > 1 else (7.5, 4.2))
    if len(names) == 1:
        order = np.argsort(points[:, 0])
        axes.plot(points[order, 0], values[order])
        axes.set(xlabel=plain_text(names[0]))
    else:
        draw_map(axes, points, values, names, **colours(values))
    return canvas.finished(panels, title)


def render(figure: Any, kind: str) -> bytes:
    """The same figure gives the same bytes."""
    matplotlib = messages.require("matplotlib", "plot", "plot")
    file = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "blockmvn"}):
        figure.savefig(
            file, format=kind, dpi=110, metadata={"Date": None} if kind == "svg" else None
        )
    return file.getvalue()
