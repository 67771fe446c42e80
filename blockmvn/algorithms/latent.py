"""The normal correlation that gives a target correlation after the margins."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, owens_t

from blockmvn import messages
from blockmvn.algorithms.hermite import TERMS, Expansion
from blockmvn.algorithms.survey import Covariance
from blockmvn.errors import InputError
from blockmvn.tiles.grid import Array, on_diagonal, strips
from blockmvn.tiles.source import Target
from blockmvn.tiles.step import Place, Runner, Step
from blockmvn.tiles.views import Mirrored

ACCURACY = 1e-8
LEAST_ACCURACY = 1e-3
BATCH = 2**19
"""Coefficients that are held at a time."""
_TIERS = (14, 44, TERMS + 1)
_MOST_STEPS = 2500

Curve = Callable[[Array], tuple[Array, Array]]
"""From ρ to the correlation and its slope."""


def _solve(curve: Curve, target: Array, start: Array, rounds: int) -> tuple[Array, Array]:
    """Newton's method within a shrinking bracket. Returns ρ, and how far it misses the target."""
    rho = np.clip(start, -1, 1)
    low = np.full(len(target), -1.0)
    high = np.ones(len(target))
    for remaining in range(rounds, -1, -1):
        gap, slope = curve(rho)
        gap -= target
        unsettled = ~(np.abs(gap) <= 1e-3 * ACCURACY)
        if not remaining or not unsettled.any():
            break
        np.copyto(low, rho, where=gap < 0)
        np.copyto(high, rho, where=gap > 0)
        with np.errstate(all="ignore"):
            step = np.clip(rho - gap / slope, -1, 1)
        inside = (step >= low) & (step <= high) & (step != rho)
        np.copyto(rho, np.where(inside, step, (low + high) / 2), where=unsettled)
    return rho, np.abs(gap)


def _series(terms: Array) -> Curve:
    def curve(rho: Array) -> tuple[Array, Array]:
        value, slope = terms[-1].copy(), np.zeros(len(rho))
        for term in terms[-2::-1]:
            slope *= rho
            slope += value
            value *= rho
            value += term
        return value, slope

    return curve


def _orthants(first: Array, second: Array, weights: Array) -> Curve:
    """Σ weights × Cov(Z₁ > first, Z₂ > second) along each row, in closed form by Owen's T."""
    h = np.where(first == 0, 1e-300, first)
    k = np.where(second == 0, 1e-300, second)
    below_h, below_k = ndtr(h), ndtr(k)
    constant = (below_h + below_k - (np.sign(h) != np.sign(k))) / 2 - below_h * below_k

    def curve(rho: Array) -> tuple[Array, Array]:
        r = rho[:, None]
        root = np.sqrt(1 - r * r)
        with np.errstate(all="ignore"):
            inner = constant - owens_t(h, (k / h - r) / root) - owens_t(k, (h / k - r) / root)
            slope = np.exp((2 * r * h * k - h * h - k * k) / (2 * root**2)) / (2 * np.pi * root)
        together, apart = np.minimum(below_h, below_k), np.maximum(below_h + below_k - 1, 0)
        ends = np.where(r > 0, together, apart) - below_h * below_k  # at ρ = ±1
        value = np.where(root > 0, inner, ends)
        return (weights * value).sum(axis=1), (weights * slope).sum(axis=1)

    return curve


def closed_form(tile: Array, kind: str) -> None:
    """Rank correlations of continuous margins do not depend on the margins."""
    tile *= np.pi / (2 if kind == "kendall" else 6)
    np.sin(tile, out=tile)
    tile *= 1 if kind == "kendall" else 2


@dataclass(frozen=True)
class _Invert:
    """The finish. Each pair takes the shortest series that is certain to be accurate."""

    target: Covariance
    kind: str
    df: float | None
    expansion: Expansion | None
    """None if the closed form holds for every pair."""

    def __call__(self, tile: Array, place: Place) -> Array:
        diagonal = on_diagonal(place.rows, place.cols)[1]
        tile[diagonal] = 0
        if max(tile.max(), -tile.min()) > 1 + max(1e-12, 2 * self.target.precision):
            i, j = divmod(int(np.abs(tile).argmax()), tile.shape[1])
            raise self._unreachable(place.rows.start + i, place.cols.start + j, tile[i, j], (-1, 1))
        np.clip(tile, -1, 1, out=tile)
        if self.expansion is None:
            closed_form(tile, self.kind)
        else:
            rests = [self.expansion.rest(count) for count in _TIERS]
            for band in strips(len(tile), tile.shape[1], BATCH // _TIERS[0]):
                i, j = np.indices(tile[band].shape).reshape(2, -1)
                i, j = i + place.rows.start + band.start, j + place.cols.start
                values = tile[band].reshape(-1)
                below = slice(None) if place.rows != place.cols else i > j
                values[below] = self._pairs(
                    self.expansion, rests, i[below], j[below], values[below]
                )
        tile[diagonal] = 1
        return tile

    def _pairs(
        self, expansion: Expansion, rests: list[Array], i: Array, j: Array, target: Array
    ) -> Array:
        a, b = expansion.kinds[i], expansion.kinds[j]
        rho = np.zeros(len(a))
        errors = np.zeros(len(a))
        left = np.arange(len(a))
        if self.kind == "kendall" or (self.kind == "spearman" and self.df is None):
            smooth = np.array([steps is None for steps in expansion.steps])
            rho[:] = target
            closed_form(rho, self.kind)
            left = np.flatnonzero(~(smooth[a] & smooth[b]))
        for count, rest in zip(_TIERS, rests, strict=True):
            for part in strips(len(left), count * expansion.terms.shape[2], BATCH):
                some = left[part]
                terms, start = _terms(expansion, count, a[some], b[some]), rho[some]
                if count == _TIERS[0]:  # start from the linear term
                    with np.errstate(all="ignore"):
                        start = (target[some] - terms[0]) / np.maximum(terms[1], 1e-300)
                rounds = 60 if count > TERMS else 6
                found, missed = _solve(_series(terms), target[some], np.nan_to_num(start), rounds)
                rho[some] = found
                errors[some] = missed + rest[a[some]] * rest[b[some]] * np.abs(found) ** count
            left = left[~(errors[left] <= ACCURACY)]
        left = self._exactly(expansion, i, j, target, rho, left)
        for at in left:
            terms = _terms(expansion, TERMS + 1, a[[at, at]], b[[at, at]])
            ends, _ = _series(terms)(np.array([-1.0, 1.0]))
            doubt = rests[-1][a[at]] * rests[-1][b[at]] + 10 * ACCURACY
            if not ends[0] - doubt <= target[at] <= ends[1] + doubt:
                raise self._unreachable(i[at], j[at], target[at], (ends[0], ends[1]))
            if target[at] == 1 and a[at] == b[at]:
                rho[at] = 1
            elif not errors[at] <= LEAST_ACCURACY:
                raise InputError(
                    f"the target {target[at]:.4g} for {self._pair(i[at], j[at])} is so near the "
                    "limit of their margins that its latent correlation cannot be found reliably. "
                    "Make it weaker."
                )
        return rho

    def _exactly(
        self, expansion: Expansion, i: Array, j: Array, target: Array, rho: Array, left: Array
    ) -> Array:
        """Solves the discrete pairs among those `left`, and returns the others."""
        if not len(left) or self.df is not None or self.kind == "kendall":
            return left
        sizes = np.array([0 if steps is None else len(steps[0]) for steps in expansion.steps])
        a, b = expansion.kinds[i[left]], expansion.kinds[j[left]]
        fits = (sizes[a] * sizes[b] > 0) & (sizes[a] * sizes[b] <= _MOST_STEPS)
        if not fits.any():
            return left
        cases, first, inverse = np.unique(
            np.column_stack([a, b, target[left]])[fits], True, True, axis=0
        )
        chosen, solved = left[fits][first], np.empty(len(cases))
        tables = [_padded(expansion, cases[:, side].astype(int)) for side in (0, 1)]
        for some in strips(len(cases), tables[0][1].shape[1] * tables[1][1].shape[1], BATCH // 32):
            (h, dh), (k, dk) = (
                (table[rows[some]], jumps[rows[some]]) for rows, table, jumps in tables
            )
            grids = np.broadcast_arrays(h[:, :, None], k[:, None], dh[:, :, None] * dk[:, None])
            curve = _orthants(*(grid.reshape(len(h), -1) for grid in grids))
            wanted = cases[some, 2]
            low, high = (curve(np.full(len(h), end))[0] for end in (-1.0, 1.0))
            if (beyond := (wanted < low - ACCURACY) | (wanted > high + ACCURACY)).any():
                at = int(beyond.argmax())
                raise self._unreachable(
                    i[chosen[some][at]], j[chosen[some][at]], wanted[at], (low[at], high[at])
                )
            start = np.where(
                wanted >= high, 1, np.where(wanted <= low, -1, 0.999 * rho[chosen[some]])
            )
            solved[some] = _solve(curve, np.clip(wanted, low, high), start, 70)[0]
        rho[left[fits]] = solved[inverse.ravel()]
        return np.asarray(left[~fits])

    def _pair(self, i: int, j: int) -> str:
        return " and ".join(messages.variable(int(at), self.target.labels) for at in sorted((i, j)))

    def _unreachable(self, i: int, j: int, target: float, ends: tuple[float, float]) -> InputError:
        return InputError(
            f"{self._pair(i, j)} cannot have the {self.kind.title()} correlation {target:.6g}: "
            f"with their margins it lies from {ends[0]:.4f} to {ends[1]:.4f}. Change the target or "
            "the margins."
        )


def invert(
    run: Runner,
    target: Covariance,
    expansion: Expansion | None,
    kind: str,
    df: float | None,
    out: Target,
) -> None:
    """out[i,j] = the ρ at which variables i and j have the correlation target[i,j]."""
    finish = _Invert(target, expansion.measure if expansion else kind, df, expansion)
    spare = min(48, -(-4 * BATCH // run.tile**2)) if expansion else 0
    step = Step(
        "invert",
        out.grid,
        out.dtype,
        out=Mirrored(out),
        start=target.source,
        finish=finish,
        lower=True,
        spare=spare,
    )
    run.run(step)


def _terms(expansion: Expansion, count: int, a: Array, b: Array) -> Array:
    if expansion.terms.shape[2] > 1:
        return np.asarray(
            np.einsum("kpq,kpq->kp", expansion.terms[:count, a], expansion.terms[:count, b])
        )
    terms = np.empty((count, len(a)))
    for row, own in zip(terms, expansion.terms[:count, :, 0], strict=True):
        np.multiply(own.take(a), own.take(b), out=row)
    return terms


def _padded(expansion: Expansion, kinds: Array) -> tuple[Array, Array, Array]:
    """The row of each kind in two tables, of thresholds and of jumps."""
    distinct, rows = np.unique(kinds, return_inverse=True)
    steps = [found for kind in distinct if (found := expansion.steps[kind])]
    table, jumps = np.zeros((2, len(steps), max(len(thresholds) for thresholds, _ in steps)))
    for at, (thresholds, values) in enumerate(steps):
        table[at, : len(thresholds)] = thresholds
        jumps[at, : len(thresholds)] = np.diff(values)
    return rows, table, jumps
