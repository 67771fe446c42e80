"""A factor whose tiles off the diagonal are low-rank, within a tolerance.

A tile is compressed once, when its sum S = Σ[i,j] − Σₖ L[i,k] L[j,k]ᵀ is complete and before it is
divided by L[j,j]ᵀ. What that drops is then exactly the tile's part of L Lᵀ − Σ, so errors do not
add up.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from blockmvn.factors.cholesky import Factorization, cholesky_step, finished
from blockmvn.factors.pivoting import Largest
from blockmvn.matrices.normals import Uniforms
from blockmvn.matrices.validation import Covariance
from blockmvn.tiles import blas
from blockmvn.tiles.arithmetic import double, reorder
from blockmvn.tiles.grid import Array, Axis, Grid
from blockmvn.tiles.source import Target
from blockmvn.tiles.step import Finish, Place, Product, Runner, Step, Terms, envelope
from blockmvn.tiles.tile import LowRank, Tile

_BLOCK = 24
_MARGIN = 0.9
"""The rest of the tolerance is for rounding."""


def locality_order(points: Array, tile: int) -> Array:
    """A k-d tree's order, with its cuts on the edges of tiles."""
    order, pending = np.arange(len(points)), [(0, len(points))]
    while pending:
        start, stop = pending.pop()
        if stop - start > tile:
            some = points[order[start:stop]]
            order[start:stop] = order[start:stop][
                np.argsort(some[:, some.std(axis=0).argmax()], kind="stable")
            ]
            middle = start + tile * (-(-(stop - start) // tile) // 2)
            pending += [(start, middle), (middle, stop)]
    return order


def in_order(run: Runner, sigma: Covariance, order: Array | None) -> Covariance:
    """A kernel is computed in any order. A stored matrix is copied to scratch in it."""
    if order is None:
        return sigma
    ordered = sigma.part(order)
    if source := sigma.source.subset(order):
        return replace(ordered, source=source, first=envelope(source, ordered.axis))
    copy = run.scratch("ordered", sigma.grid, double(sigma.source))
    reorder(run, sigma.source, copy, order, order)
    return replace(ordered, source=copy, first=np.zeros_like(sigma.first))


def _largest(tile: Array) -> float:
    return float(max(tile.max(), -tile.min()))


def compress(rest: Array, allowed: float) -> LowRank | None:
    """Randomized range finding, which leaves its error in `rest`. None if it does not pay.

    The error is measured entry by entry, so chance can cost rank but never accuracy.
    """
    height, width = rest.shape
    most = height * width // (height + width) * 2 // 3
    left = np.empty((height, most), rest.dtype)
    right = np.empty((most, width), rest.dtype)
    bits = np.random.Philox(key=0)
    rank, errors = 0, [_largest(rest)]
    while errors[-1] > 0.7 * allowed:
        new = slice(rank, min(rank + _BLOCK, most))
        # Ranks fall off about geometrically, so a slow start foretells the end.
        slow = (
            len(errors) > 3
            and (errors[-1] / errors[-3]) ** (1.5 * (most - rank) / _BLOCK) * errors[-1] > allowed
        )
        if rank == most or slow or not math.isfinite(errors[-1]):
            return None
        sketch = np.empty((new.stop - rank, height), rest.dtype)
        words = bits.random_raw((len(sketch), width)).view(np.int64)
        blas.gemm(sketch, (words * 2.0**-63).astype(rest.dtype), rest.T, beta=0.0)
        left[:, new] = scipy.linalg.qr(
            sketch.T, mode="economic", overwrite_a=True, check_finite=False
        )[0]
        blas.gemm(right[new], left[:, new].T, rest, beta=0.0)
        blas.gemm(rest, left[:, new], right[new], -1.0)
        rank, errors = new.stop, [*errors, _largest(rest)]
    return _trimmed(left[:, :rank], right[:rank], allowed - errors[-1])


def _trimmed(left: Array, right: Array, slack: float) -> LowRank:
    """Drop the smallest directions while Cauchy-Schwarz keeps every entry within `slack`."""
    if not len(right):
        return LowRank(left, right)
    turn = np.linalg.svd(np.asarray(np.linalg.qr(right.T, mode="r")).T)[0]
    u, v = left @ turn, turn.T @ right
    weights = np.maximum(np.linalg.norm(v, axis=1), np.finfo(v.dtype).tiny)
    tails = [
        np.cumsum(part[:, ::-1], axis=1).max(axis=0)[::-1]
        for part in (u * u * weights, (v * v).T / weights)
    ]
    rank = int((np.sqrt(tails[0]) * np.sqrt(tails[1]) > slack).sum())
    return LowRank(np.ascontiguousarray(u[:, :rank]), np.ascontiguousarray(v[:rank]))


@dataclass(frozen=True)
class _Compress:
    plain: Finish
    scales: Array
    tolerance: float

    def __call__(self, tile: Array, place: Place) -> Tile:
        if not isinstance(place.pivot, np.ndarray):
            return self.plain(tile, place)
        rows, cols = (self.scales[span].astype(tile.dtype) for span in (place.rows, place.cols))
        rest = place.spare[: tile.size].reshape(tile.shape)
        np.multiply(tile, 1 / rows[:, None], out=rest)
        rest *= 1 / cols
        found = compress(rest, _MARGIN * self.tolerance)
        if found is None:
            return self.plain(tile, place)
        if not found.rank:
            return None
        v = found.v * cols
        blas.trsm(v, place.pivot, lower=False)
        return LowRank(found.u * rows[:, None], v)


def compressed(run: Runner, sigma: Covariance, factor: Target, tolerance: float) -> Factorization:
    step = cholesky_step(sigma, factor)
    assert step.finish is not None
    with np.errstate(invalid="ignore"):
        scales = np.where(sigma.variances > 0, np.sqrt(sigma.variances), np.inf)
    run.run(replace(step, finish=_Compress(step.finish, scales, tolerance), spare=2))
    found = replace(finished(run, sigma, factor), error=tolerance, tolerance=tolerance)
    dense = sum(span.stop * (span.stop - span.start) for span in sigma.axis) * factor.dtype.itemsize
    return replace(
        found, compression=dense / factor.nbytes(), achieved=largest_error(run, found, sigma, 8)
    )


def largest_error(
    run: Runner, factor: Factorization, sigma: Covariance, tiles: int | None
) -> float:
    """max |L Lᵀ − Σ| on the correlation scale, over so many tiles or all. Σ is in L's order."""
    axis = Axis.regular(factor.d, run.tile)
    count, picked = len(axis), None
    if tiles is not None and count * (count + 1) // 2 > tiles:
        chances = Uniforms(tiles, 2, 0).block()
        rows = np.linspace(count - 1, 0, min(tiles, count)).astype(int).tolist()
        picked = {i: int(chance * i) for i, chance in zip(rows, chances[:, 0], strict=False)}
    scales = np.sqrt(sigma.variances)
    product = Product(factor.lower, factor.lower, axis, terms=Terms.THROUGH_J)
    step = Step(
        "error",
        Grid(axis, axis),
        double(),
        start=sigma.source,
        product=product,
        finish=Largest(scales, scales),
        lower=True,
        reports=True,
        picked=picked,
    )
    return float(max(run.run(step).values())[0])
