"""What a notebook shows. Only a corner of a matrix is read, and only where that is quick."""

import html
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from blockmvn import messages
from blockmvn.errors import BlockMVNError
from blockmvn.tiles.labelled import Labelled, Labels

CORNER = 6
_SMALL = 500
"""Up to this size any entry is quick to find."""
_MOST_DECODED = 2**26
"""Bytes that reading the corner may take."""


def table(caption: str, rows: Iterable[Sequence[str]], *, headed: bool = True) -> str:
    """The first cell of each row names it."""

    def cell(text: str, heads: bool) -> str:
        tag = "th" if heads else "td"
        return f"<{tag}>{html.escape(messages.printable(text))}</{tag}>"

    lines = (
        "".join(cell(text, j == 0 or (headed and i == 0)) for j, text in enumerate(row))
        for i, row in enumerate(rows)
    )
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    # Notebooks would take text between two dollar signs for a formula.
    return (
        '<table class="tex2jax_ignore mathjax_ignore"><caption style="white-space: nowrap">'
        f"{html.escape(caption)}</caption>{body}</table>"
    )


def facts(caption: str, found: Mapping[str, Any]) -> str:
    rows = [
        (key.replace("_", " "), f"{x:.10g}" if isinstance(x, float) else str(x))
        for key, x in found.items()
        if x is not None
    ]
    return table(caption, rows, headed=False)


def _side(labels: Labels | None, count: int) -> list[str]:
    shown = min(count, CORNER)
    return [*(labels[:shown] if labels else map(str, range(shown))), *["…"] * (count > shown)]


def corner(caption: str, array: Labelled) -> str:
    source, (height, width) = array.source, array.source.shape
    slow = source.laborious and max(height, width, source.behind) > _SMALL
    if not slow and source.workspace <= _MOST_DECODED:
        with suppress(BlockMVNError, OSError):  # a display is no place to hear of that
            values = source.block(slice(0, min(height, CORNER)), slice(0, min(width, CORNER)))
            cells = [[f"{x:.6g}" for x in row] + ["…"] * (width > CORNER) for row in values]
            top = [""] if array.ndim == 1 else _side(array.cols, width)
            lines = zip(_side(array.rows, height), [*cells, ["…"] * len(top)], strict=False)
            return table(caption, [["", *top], *([name, *row] for name, row in lines)])
    return facts(caption, {"entries": "computed when you ask for them"})
