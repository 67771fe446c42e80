"""A factor whose tiles off the diagonal are low-rank, within a tolerance.

A tile is compressed once, when its sum S = Σ[i,j] − Σₖ L[i,k] L[j,k]ᵀ is complete and before it is
divided by L[j,j]ᵀ. What that drops is then exactly the tile's part of L Lᵀ − Σ, so errors do not
add up.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from blockmvn.errors import NotPositiveDefiniteError
from blockmvn.factors import pivoting, sensitivity
from blockmvn.factors.permuted import Permuted
from blockmvn.factors.root import Factorization, Method, Room
from blockmvn.factors.triangular import Triangular, cholesky, cholesky_step
from blockmvn.matrices import rounding
from blockmvn.matrices.normals import Uniforms
from blockmvn.matrices.validation import Covariance, lower_share
from blockmvn.tiles import blas
from blockmvn.tiles.arithmetic import double, reorder, times
from blockmvn.tiles.grid import Array, Axis, Grid
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.source import DType, Portable, Source, Target
from blockmvn.tiles.step import Finish, Place, Product, Runner, Step, Terms
from blockmvn.tiles.tile import LowRank, Tile

_BLOCK = 24
"""Directions that a round of the search adds: chosen, as more make fewer passes over a tile but
overshoot its rank further."""
_MARGIN = 0.9
"""The share of the tolerance that compression may use: chosen, to leave the rest for rounding."""
_TURNS = 20
"""The most steps towards a null vector: chosen, as each costs a pass over Σ and several over L."""
_SINGULAR = 1e-8
"""A `_weakest_share` up to this calls for the pivoted factor: chosen, at about √ε."""
_FOUND = 0.7
"""The search stops at this share of the allowed error: chosen, to leave the rest for trimming."""
_SAFE = 30
"""An eigenvalue of so many tolerances is Σ's own: chosen, as more would search more often."""
_LARGE_PIVOT = 0.1
"""Pivots above this share of their variance need no search at any d: chosen, to spare its
passes."""
_INDEPENDENT = 1e-8
"""The least singular value, over the largest, of a direction that counts: about √ε, since the
weights enter squared."""
_STALLED = 0.9
"""The search ends once a step keeps this much of the share: chosen, as going on costs passes."""
_HIDDEN = 0.5
"""Below this `_weakest_share`, most of the variance is the tolerance's doing, which is warned
of."""
_SAMPLED_TILES = 8
"""The tiles in which `achieved_error` is measured: chosen, as all would cost a second factor."""


class Compressed(Triangular):
    """R = L, with L Lᵀ within a tolerance of Σ."""

    def __init__(self, lower: Source, logdet: float, facts: Mapping[str, float]) -> None:
        super().__init__(lower, logdet)
        self.facts = {key: facts[key] for key in ("tolerance", "compression", "achieved_error")}
        """Also how many times smaller it is than dense tiles, and the largest error in a sample."""

    def arrays(self) -> dict[str, Labelled]:
        return {"tiles": Labelled(self.lower, "L", dims=("pivot", "component"))}

    def extensible(self) -> Source:
        self.refuse("extend")


def finest(dtype: DType) -> float:
    """The smallest tolerance that the arithmetic's rounding leaves room for.

    Both are chosen, at about 450 of float64's epsilons and 80 of float32's.
    """
    return 1e-13 if np.finfo(dtype).bits == 64 else 1e-5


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
        return replace(ordered, source=source, first=run.envelope(source, ordered.axis))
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
    while errors[-1] > _FOUND * allowed:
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


def _factor(run: Runner, sigma: Covariance, lower: Target, tolerance: float) -> Factorization:
    step = cholesky_step(sigma, lower)
    assert step.finish is not None
    with np.errstate(invalid="ignore"):
        scales = np.where(sigma.variances > 0, np.sqrt(sigma.variances), np.inf)
    step = replace(step, finish=_Compress(step.finish, scales, tolerance), spare=2)
    found = cholesky(run, sigma, lower, step)
    dense = sum(span.stop * (span.stop - span.start) for span in sigma.axis) * lower.dtype.itemsize
    facts = {"tolerance": tolerance, "compression": dense / lower.nbytes()}
    facts["achieved_error"] = _largest_error(run, lower, sigma, _SAMPLED_TILES)
    return replace(found, root=Compressed(lower, found.root.logdet, facts), error=tolerance)


def _largest_error(run: Runner, lower: Source, sigma: Covariance, tiles: int | None) -> float:
    """max |L Lᵀ − Σ| on the correlation scale, over so many tiles or all. Σ is in L's order."""
    axis = Axis.regular(lower.shape[0], run.tile)
    count, picked = len(axis), None
    if tiles is not None and count * (count + 1) // 2 > tiles:
        chances = Uniforms(tiles, 2, 0).block()
        rows = np.linspace(count - 1, 0, min(tiles, count)).astype(int).tolist()
        picked = {i: int(chance * i) for i, chance in zip(rows, chances[:, 0], strict=False)}
    scales = np.sqrt(sigma.variances)
    product = Product(lower, lower, axis, terms=Terms.THROUGH_J)
    step = Step("error", Grid(axis, axis), double(), start=sigma.source, product=product)
    finish = pivoting.Largest(scales, scales)
    reports = run.run(replace(step, finish=finish, lower=True, reports=True, picked=picked))
    return 0.0 if run.dry else float(max(reports.values())[0])


def measured_error(
    run: Runner, factor: Factorization, sigma: Covariance, tiles: int | None
) -> float | None:
    """What compression has changed of Σ, in so many tiles or all. None for any other root."""
    if not isinstance(core := factor.root.core, Compressed):
        return None
    ordered = in_order(run, sigma, None if factor.root is core else factor.root.order)
    return _largest_error(run, core.lower, ordered.jittered(factor.jitter or 0.0), tiles)


def _finer(run: Runner, sigma: Covariance, dtype: DType, failed: float, index: int) -> float | None:
    """A tolerance below the one that `failed` at `index`, which keeps Σ definite.

    Three failures at one variable suggest that there is none. An `index` of −1 searches on.
    """
    failures = [index]
    while (failed := float(f"{failed / 10:.3g}")) >= finest(dtype):
        lower = run.scratch("tiles", sigma.grid, dtype, lower_share(sigma.first), True)
        try:
            factor = _factor(run, sigma, lower, failed)
            return None if _weakest_share(run, sigma, factor, failed) <= _SINGULAR else failed
        except NotPositiveDefiniteError as error:
            failures.append(error.index)
        finally:
            run.release(lower)
        if index >= 0 and len(failures) > 2 and failures[-1] == failures[-3]:
            break
    return None


def _weakest_share(run: Runner, sigma: Covariance, factor: Factorization, bound: float) -> float:
    """Σ's variance over L Lᵀ's in the direction where the tolerance matters most.

    The search is steepest descent, preconditioned by the factor. It finds a null vector of Σ.
    """
    formula = sigma.source.formula
    if formula and not sigma.flaw and formula.nugget > _SAFE * bound:
        return 1.0  # no eigenvalue is below the nugget
    if factor.least_pivot > min(factor.d * bound, _LARGE_PIVOT):
        return 1.0
    smallest, vector = sensitivity.weakest(run, factor, 2)
    if smallest <= rounding.indistinct(factor.d, 0.0):
        return 0.0
    if smallest > _SAFE * bound:
        return 1.0
    run.reserve(80 * factor.d, "the estimate of errors")
    rows, share = vector / np.sqrt(factor.variances), math.inf
    for _ in range(_TURNS):
        images = times(run, Portable(rows), sigma.source, sigma.grid)
        halves = factor.root.times(run, rows)
        # Weights that make the rows orthonormal under L Lᵀ. A row that adds nothing gets none.
        turn, sizes, _ = np.linalg.svd(halves, full_matrices=False)
        kept = sizes > _INDEPENDENT * sizes[0]
        basis = turn[:, kept] / sizes[kept]
        values, vectors = np.linalg.eigh(basis.T @ (rows @ images.T) @ basis)
        x, image = (basis @ vectors[:, 0] @ each for each in (rows, images))
        if abs(values[0]) <= rounding.indistinct(factor.d, 0.0) * (x * x @ factor.variances):
            return 0.0
        before, share = share, abs(float(values[0]))
        if share <= _SINGULAR or share > _STALLED * before:
            break
        rows = np.vstack([x, sensitivity.solved(run, factor, image[None])[0] - values[0] * x])
    return share


def _missed(tolerance: float, error: float) -> str:
    return f"tolerance={tolerance:g} cannot be kept: rounding leaves L Lᵀ up to {error:.2g} from Σ."


def _uncompressed(factor: Factorization, tolerance: float) -> Factorization:
    varies = factor.variances > 0
    error = float((factor.unexplained[varies] / factor.variances[varies]).max(initial=0))
    said = _missed(tolerance, error) if error > tolerance else "`tolerance` does not compress it."
    return replace(factor, caveat=f"{factor.caveat or ''} {said}".strip())


def _loose(
    run: Runner, sigma: Covariance, ordered: Covariance, method: Method, room: Room, index: int
) -> Factorization:
    """After compression failed at `index`: a refusal with a tolerance that works, or pivots."""
    tolerance = method.tolerance or 0.0
    loose = f"tolerance={tolerance:g} is too loose to keep {sigma.name} positive definite"
    if enough := _finer(run, ordered, method.dtype, tolerance, index):
        message = f"{loose}. Use tolerance={enough:g}, which does."
        raise NotPositiveDefiniteError(message, index) from None
    found = pivoting.semidefinite(run, sigma, method, room)
    if found.rank < found.d or found.caveat:
        return _uncompressed(found, tolerance)
    enough = _finer(run, ordered, method.dtype, tolerance / 100, -1)
    cure = f"Use tolerance={enough:g}, which does" if enough else "So is any other"
    return replace(found, caveat=f"{loose}, so its factor is not compressed. {cure}.")


def compressed(run: Runner, sigma: Covariance, method: Method, room: Room) -> Factorization:
    """The compressed factor, or the pivoted one where there can be none."""
    tolerance, jitter, points = method.tolerance or 0.0, method.jitter or 0.0, method.points
    order = None if points is None else locality_order(points, method.usual_tile or run.tile)
    ordered, sigma = in_order(run, sigma, order).jittered(jitter), sigma.jittered(jitter)
    lower = room("tiles", ordered.grid, method.dtype, lower_share(ordered.first), True)
    try:
        factor = _factor(run, ordered, lower, tolerance)
    except NotPositiveDefiniteError as error:
        run.release(lower)
        return _loose(run, sigma, ordered, method, room, error.index)
    share, caveat = _weakest_share(run, ordered, factor, tolerance), None
    if share <= _SINGULAR:
        with suppress(NotPositiveDefiniteError):
            if (found := pivoting.semidefinite(run, sigma, method, room)).rank < found.d:
                run.release(lower)
                return _uncompressed(found, tolerance)
    if share < _HIDDEN:
        caveat = (
            f"{sigma.name} is singular, or nearly so, and tolerance={tolerance:g} hides that. Its "
            "samples are sound, but for its rank, log determinant and solves leave out `tolerance`."
        )
    elif (achieved := factor.root.facts["achieved_error"]) > tolerance:
        caveat = _missed(tolerance, achieved)
    root = factor.root if order is None else Permuted(factor.root, order)
    return replace(factor, root=root, variances=sigma.variances, labels=sigma.labels, caveat=caveat)
