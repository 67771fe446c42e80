"""Blocks of unequal size, packed into the rows of an array. docs/format.md specifies them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blockmvn.tiles.grid import Array, Axis, Grid
from blockmvn.tiles.source import Source

_WIDTH = 2**18
"""Numbers in a page, unless one block has more. At 2 MiB it is a chunk, a task and a huge page."""


class Head(NamedTuple):
    """What a page begins with."""

    blocks: float
    logdet: float
    """The sum of those of its blocks' conditional covariances."""
    least_pivot: float
    """The smallest share of a variance that remained."""


@dataclass(frozen=True, slots=True)
class Block:
    """x[own] = A x[neighbours] + L z[own], with L lower triangular."""

    places: Array
    """Of the neighbours, and then of its own variables, which follow one another."""
    weights: Array
    """A and L side by side."""

    @property
    def count(self) -> int:
        return len(self.places) - len(self.weights)

    @property
    def own(self) -> slice:
        return slice(int(self.places[self.count]), int(self.places[-1]) + 1)


def layout(sizes: Array, counts: Array, width: int = 0) -> tuple[Axis, int]:
    """The blocks of each page, and the width of all, for blocks with so many neighbours."""
    needs = 2 + (sizes + 1) * (sizes + counts)
    room = max(min(int(needs.sum()), _WIDTH - len(Head._fields)), int(needs.max(initial=0)))
    room = max(room, width - len(Head._fields))
    ends, edges = np.concatenate([[0], needs.cumsum()]), [0]
    while edges[-1] < len(needs):
        edges.append(int(ends.searchsorted(ends[edges[-1]] + room, "right")) - 1)
    return Axis(tuple(edges)), room + len(Head._fields)


def grid_of(pages: int, width: int) -> Grid:
    return Grid.regular((pages, width), (1, width))


def put(page: Array, at: int, block: Block) -> int:
    """Returns where the next one goes. The first goes at 0."""
    at = max(at, len(Head._fields))
    for part in (np.array(block.weights.shape), block.places, block.weights):
        page[at : at + part.size].reshape(part.shape)[...] = part
        at += part.size
    return at


def head_of(page: Array) -> Head:
    return Head(*page[: len(Head._fields)].tolist())


def blocks_in(page: Array) -> list[Block]:
    blocks, at = [], len(Head._fields)
    for _ in range(int(page[0])):
        size, width = int(page[at]), int(page[at + 1])
        start, at = at + 2 + width, at + 2 + width * (1 + size)
        places = page[start - width : start].astype(np.intp)
        blocks.append(Block(places, page[start:at].reshape(size, width)))
    return blocks


def blocks_of(pages: Source, *, backward: bool = False) -> Iterator[Block]:
    """Each is good until the next is asked for."""
    count, width = pages.shape
    buffer, way = np.empty((1, width)), -1 if backward else 1
    for at in range(count)[::way]:
        if isinstance(page := pages.tile(slice(at, at + 1), slice(0, width), buffer), np.ndarray):
            yield from blocks_in(page[0])[::way]
