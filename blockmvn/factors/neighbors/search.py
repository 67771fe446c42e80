"""The points that a block is conditioned on."""

from bisect import bisect_right
from typing import Any

import numpy as np

from blockmvn.factors.neighbors.ordering import BLOCK, levels
from blockmvn.tiles.grid import Array, Axis

TREE_BYTES = 20
"""For each point of a tree: its index, and its share of the nodes."""


def tree_of(points: Array) -> Any:
    from scipy.spatial import cKDTree

    return cKDTree(points, leafsize=24, balanced_tree=False)


def nearest(tree: Any, points: Array, count: int) -> Array:
    """For each of `points`, the `count` nearest in the tree, or all that it has."""
    count = min(count, tree.n)
    return np.asarray(tree.query(points, count)[1].reshape(len(points), count))


def distinct(indices: Array) -> Array:
    """Sorted. `np.unique` hashes, which takes five times as long."""
    found = np.sort(indices.astype(np.int32), axis=None)
    return found[np.concatenate([[True], found[1:] != found[:-1]])] if len(found) else found


class Search:
    """Among points in their order. Each level has a tree of its own and the earlier points."""

    def __init__(self, points: Array, begun: int, count: int) -> None:
        self.points, self.begun, self.count = points, begun, count
        self.edges = levels(len(points), begun)
        self.blocks = Axis((*range(begun, len(points), BLOCK), len(points)))
        self.trees = [tree_of(points[:stop]) for stop in self.edges]
        self.most = min((BLOCK + 1) * (count + 1), len(points))
        """Neighbours that a block can have."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Search, (self.points, self.begun, self.count)  # each tree would bring a copy

    def level(self, block: slice) -> int:
        """Counted from 1, as `trees` are."""
        return bisect_right(self.edges, block.start)

    def earlier(self, block: slice, count: int) -> Array:
        """Of the `count` nearest to each of its points, those that come before the block."""
        if block.start <= 2 * count:
            return np.arange(block.start)
        level, own = self.level(block), self.points[block]
        found = distinct(nearest(self.trees[level], own, count + 1))
        found = found[: found.searchsorted(block.start)]
        if len(found) < count:  # they are each other's nearest
            more = nearest(self.trees[level - 1], own, count)
            found = distinct(np.concatenate([found, more.ravel()]))
        return found
