"""An estimate of KL(true ‖ approximate), from a sample of blocks.

It is half of the excess of the log determinant, which is a sum over the blocks: each would have a
smaller conditional covariance given all earlier points. Many more neighbours, at every scale,
stand in for those.
"""

import math
from dataclasses import dataclass

import numpy as np

from blockmvn.factors.neighbors.ordering import BLOCK
from blockmvn.factors.neighbors.pages import Block
from blockmvn.factors.neighbors.regression import ENTRY_COST, Entries, logdet
from blockmvn.factors.neighbors.search import Search, distinct, nearest
from blockmvn.factors.neighbors.vecchia import whitening
from blockmvn.matrices.spatial import kernels_of
from blockmvn.tiles.arithmetic import double
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.step import Place, Runner, Step

_SAMPLE = 32
"""Blocks. Their shares vary by about their mean, so the estimate varies by about a fifth."""
_WIDER, _COARSE = 3, 40
"""So many times the neighbours, and so many points of each earlier level."""
_ALL = 600
"""Up to so many earlier points are all taken."""
_PARTNERS = 12
"""Earlier blocks that stand for all those far away."""


def _evenly(count: int, most: int, phase: float = 0.5) -> Array:
    return ((np.arange(min(count, most)) + phase) * count / min(count, most)).astype(np.int64)


@dataclass(frozen=True)
class _Excess:
    entries: Entries
    search: Search
    sample: Array
    screens: bool
    """Near points hide far ones. A spherical kernel is known not to, at the edge of its range."""

    def _wider(self, own: slice, near: Array, most: int) -> Array:
        search, middle = self.search, self.search.points[own].mean(axis=0)[None]
        if own.start <= _ALL:
            return np.arange(own.start)
        coarse = (nearest(tree, middle, _COARSE)[0] for tree in search.trees[1 : search.level(own)])
        more = np.concatenate([search.earlier(own, _WIDER * search.count), *coarse])
        more = np.setdiff1d(more, near)
        return distinct(np.concatenate([near, more[_evenly(len(more), most)]]))

    def _from_afar(self, block: Block, number: int) -> float:
        """To second order: its squared correlations with the innovations of the earlier blocks."""
        own, total = whitening(block), 0.0
        partners = _evenly(number, _PARTNERS, number * 0.618034 % 1)
        for span in map(self.search.blocks.__getitem__, partners):
            other = self.entries.regression(self.search.earlier(span, self.search.count), span)[0]
            shared = self.entries.between(block.places, other.places)
            total += float(np.square(own @ shared @ whitening(other).T).sum())
        return total * number / len(partners)

    def __call__(self, _: Array, place: Place) -> None:
        number = int(self.sample[place.rows.start])
        own = self.search.blocks[number]
        near = self.search.earlier(own, self.search.count)
        place.report = 0.0
        if len(near) < own.start:
            better = self.entries.regression(self._wider(own, near, more(len(near))), own)[0]
            place.report = logdet(self.entries.regression(near, own)[0]) - logdet(better)
            if not self.screens and number and better.count < own.start:
                place.report += self._from_afar(better, number)


def more(count: int) -> int:
    """The most points that are added to so many neighbours."""
    return max(_ALL, _WIDER * count // 2)


def estimate(run: Runner, entries: Entries, search: Search, largest: int) -> float:
    """For the blocks of `search`, the `largest` of which has so many neighbours."""
    if not len(search.blocks):
        return 0.0
    forms = [kernel.model.form for _, kernel in kernels_of(entries.source)]
    screens = bool(forms) and all(form in ("exponential", "gaussian", "matern") for form in forms)
    sample = _evenly(len(search.blocks), _SAMPLE)
    count = min(largest + more(largest) + BLOCK, len(search.points))
    step = Step(
        "divergence",
        Grid.regular((len(sample), 1), (1, 1)),
        double(),
        finish=_Excess(entries, search, sample, screens),
        reports=True,
        cost=ENTRY_COST * count**2 / 4,
        workspace=entries.nbytes(count),
        uses=(entries.source,),
    )
    total = math.fsum(run.run(step).values())
    return max(0.0, total / 2 * len(search.blocks) / len(sample))
