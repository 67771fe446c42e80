"""The root in which each block of variables is a regression on some earlier ones.

With x = A x + L z for all blocks together, R = (I − A)⁻¹ L.
"""

from collections.abc import Sequence

import numpy as np

from blockmvn.factors.neighbors.pages import Block, blocks_of
from blockmvn.factors.rowwise import RowWise, Verb
from blockmvn.tiles import blas
from blockmvn.tiles.grid import STRIP, Array, length, strips
from blockmvn.tiles.source import Source
from blockmvn.tiles.step import Runner

_GROUP, _GROUP_ENTRIES = 8, 2**22
"""Rows are multiplied so many at a time, or fewer if they have more entries than the second.
Every product then has one shape, so no bit depends on how many rows the budget lets a band have."""


def _inverse(lower: Array) -> Array:
    inverse = np.eye(len(lower))
    blas.trsm(inverse, lower, lower=True)
    return inverse


def whitening(block: Block) -> Array:
    """The block's rows of R⁻¹, on its `places`."""
    inverse = _inverse(block.weights[:, block.count :])
    return np.hstack([-inverse @ block.weights[:, : block.count], inverse])


def _apply(verb: Verb, block: Block, x: Array) -> None:
    """To groups that have a row for each variable."""
    count, own = block.count, block.own
    near, a, lower = block.places[:count], block.weights[:, :count], block.weights[:, count:]
    solves = verb in (Verb.WHITEN, Verb.BACKWARD)
    lower = _inverse(lower) if solves else lower
    for some in strips(len(x), len(block.places) * x.shape[2]):
        t = x[some]
        if verb is Verb.COLOR:
            t[:, own] = block.weights @ t.take(block.places, axis=1)
        elif verb is Verb.WHITEN:
            t[:, own] = lower @ (t[:, own] - a @ t.take(near, axis=1))
        elif verb is Verb.TRANSPOSED:
            t[:, near] += a.T @ t[:, own]
            t[:, own] = lower.T @ t[:, own]
        else:
            t[:, own] = lower.T @ t[:, own]
            t[:, near] -= a.T @ t[:, own]


class Vecchia(RowWise):
    """Its array is the pages of its blocks."""

    kind = "neighbors"
    temporaries = 1
    locality = 300
    array: Source

    def __init__(self, array: Source, parts: Sequence[RowWise], logdet: float, d: int = 0) -> None:
        d = d or next(blocks_of(array, backward=True)).own.stop
        super().__init__(d, array, parts, logdet)
        self.group = min(_GROUP, 2 ** int(np.log2(max(1, _GROUP_ENTRIES // d))))
        self.workspace += 8 * ((self.group - 1) * d + array.shape[1] + 3 * STRIP)
        self.cost = 8 * array.shape[0] * array.shape[1] / d

    def precisions(self, run: Runner) -> Array:
        found = np.zeros(self.d)
        with blas.single_thread():
            for block in blocks_of(self.array):
                found[block.places] += np.square(whitening(block)).sum(axis=0)
        return found

    def apply(self, verb: Verb, x: Array) -> None:
        groups = list(strips(len(x), 1, self.group))
        turned = np.zeros((len(groups), self.d, self.group))
        for rows, group in zip(groups, turned, strict=True):
            group[:, : length(rows)] = x[rows].T
        # In this direction every block finds its neighbours as it needs them, so it works in place.
        for block in blocks_of(self.array, backward=verb in (Verb.WHITEN, Verb.TRANSPOSED)):
            _apply(verb, block, turned)
        for rows, group in zip(groups, turned, strict=True):
            x[rows] = group[:, : length(rows)].T
