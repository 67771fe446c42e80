"""The normal correlation that gives a target correlation after the margins."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, owens_t

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.matrices.validation import Covariance
from blockmvn.stats.margins import plackett
from blockmvn.stats.margins.expansion import TIERS, Expansion, has_closed_form
from blockmvn.stats.margins.hermite import TERMS
from blockmvn.tiles.grid import Array, on_diagonal, strips
from blockmvn.tiles.source import Target
from blockmvn.tiles.step import Place, Runner, copy
from blockmvn.tiles.views import Mirrored

ACCURACY = 1e-8
"""A series is long enough once it misses by no more: chosen, as less takes longer series."""
SERIES_ACCURACY = 1e-4
"""A series that cannot promise this gives way to the slower integral: chosen, by that trade."""
LEAST_ACCURACY = 1e-3
"""A larger miss is told to the user: chosen, and promised in docs/margins.md."""
_SLACK = 5e-5
"""A target may pass a limit by this much: half a unit of the four decimals in which a message gives
the limit."""
BATCH = 2**19
"""Coefficients that are held at a time."""
_MOST_STEPS = 2500
"""Pairs of steps that are solved exactly: chosen, as each costs two of Owen's T in every round."""

Curve = Callable[[Array], tuple[Array, Array]]
"""From ρ to the correlation and its slope."""
_LEAST_ROUNDING = 1e-12
"""By how much a target of any precision may pass ±1: chosen, for the arithmetic that made it."""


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


def _by_series(
    expansion: Expansion, a: Array, b: Array, target: Array, rho: Array, errors: Array, left: Array
) -> Array:
    """Sets `rho` and `errors` of the pairs that are `left`, and returns those still in doubt."""
    if (terms := expansion.terms) is None:
        return left
    for count, rest in zip(TIERS, expansion.rests, strict=True):
        for part in strips(len(left), count * terms.shape[2], BATCH):
            some = left[part]
            own, start = _terms(terms, count, a[some], b[some]), rho[some]
            if count == TIERS[0]:  # start from the linear term
                with np.errstate(all="ignore"):
                    start = (target[some] - own[0]) / np.maximum(own[1], 1e-300)
            rounds = 60 if count > TERMS else 6
            found, missed = _solve(_series(own), target[some], np.nan_to_num(start), rounds)
            rho[some] = found
            errors[some] = missed + rest[a[some]] * rest[b[some]] * np.abs(found) ** count
        left = left[~(errors[left] <= ACCURACY)]
    return left


class _Miss(NamedTuple):
    """The worst among some pairs that may miss their targets."""

    size: float
    i: int
    j: int
    pairs: int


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
        if max(tile.max(), -tile.min()) > 1 + max(_LEAST_ROUNDING, 2 * self.target.precision):
            i, j = divmod(int(np.abs(tile).argmax()), tile.shape[1])
            raise self._unreachable(place.rows.start + i, place.cols.start + j, tile[i, j], (-1, 1))
        np.clip(tile, -1, 1, out=tile)
        if self.expansion is None:
            closed_form(tile, self.kind)
        else:
            for band in strips(len(tile), tile.shape[1], BATCH // TIERS[0]):
                i, j = np.indices(tile[band].shape).reshape(2, -1)
                i, j = i + place.rows.start + band.start, j + place.cols.start
                values = tile[band].reshape(-1)
                below = slice(None) if place.rows != place.cols else i > j
                i, j, wanted = i[below], j[below], values[below]
                values[below], misses = self._pairs(self.expansion, i, j, wanted.copy())
                if len(missed := np.flatnonzero(misses > LEAST_ACCURACY)):
                    at = misses.argmax()
                    found = [_Miss(misses[at], i[at], j[at], len(missed))]
                    place.report = found + (place.report or [])
        tile[diagonal] = 1
        return tile

    def _pairs(
        self, expansion: Expansion, i: Array, j: Array, target: Array
    ) -> tuple[Array, Array]:
        """ρ, and by how much it may miss the target."""
        a, b = expansion.kinds[i], expansion.kinds[j]
        rho, errors, left = target.copy(), np.full(len(a), np.inf), np.arange(len(a))
        if has_closed_form(self.kind, self.df):
            closed_form(rho, self.kind)
            errors[expansion.smooth[a] & expansion.smooth[b]] = 0
            left = np.flatnonzero(errors)
        left = _by_series(expansion, a, b, target, rho, errors, left)
        unsolved = self._exactly(expansion, i, j, target, rho, left)
        errors[np.setdiff1d(left, unsolved, assume_unique=True)] = 0
        alike = unsolved[(target[unsolved] == 1) & (a[unsolved] == b[unsolved])]
        rho[alike], errors[alike] = 1, 0
        at_end = np.abs(rho[unsolved]) == 1
        left = unsolved[~(errors[unsolved] <= np.where(at_end, _SLACK, SERIES_ACCURACY))]
        cases = np.minimum(a[left], b[left]) * len(expansion.smooth) + np.maximum(a[left], b[left])
        order = np.argsort(cases, kind="stable")
        for some in np.split(left[order], np.flatnonzero(np.diff(cases[order])) + 1):
            if len(some):
                rho[some], errors[some] = self._integrated(
                    expansion, i[some], j[some], target[some]
                )
        return rho, errors

    def _integrated(
        self, expansion: Expansion, i: Array, j: Array, target: Array
    ) -> tuple[Array, Array]:
        """The same for pairs that have the same two margins."""
        kinds = sorted(expansion.kinds[[i[0], j[0]]])
        if expansion.terms is not None and expansion.rests[-1, kinds].prod() < _SLACK / 10:
            terms = _terms(expansion.terms, TERMS + 1, *np.transpose([kinds, kinds]))
            self._require(i, j, target, _series(terms)(np.array([-1.0, 1.0]))[0], 0)
        first, second = (expansion.staircase(kind) for kind in kinds)
        pair = plackett.Pair(first, second, expansion.measure == "kendall", self.df)
        rho, doubts = pair.solve(target)
        return rho, doubts + self._require(i, j, target, *pair.limits())

    def _require(self, i: Array, j: Array, target: Array, ends: Array, doubt: float) -> Array:
        """Refuses a target that is surely beyond the `ends`, and returns how far beyond each is."""
        beyond = np.maximum(ends[0] - target, target - ends[1])
        if beyond[at := beyond.argmax()] > doubt + _SLACK:
            raise self._unreachable(i[at], j[at], target[at], (ends[0], ends[1]))
        return np.asarray(np.maximum(beyond, 0))

    def _exactly(
        self, expansion: Expansion, i: Array, j: Array, target: Array, rho: Array, left: Array
    ) -> Array:
        """Solves the discrete pairs among those `left`, and returns the others."""
        if not len(left) or self.df is not None:
            return left
        sizes = expansion.sizes
        a, b = expansion.kinds[i[left]], expansion.kinds[j[left]]
        a, b = np.where(sizes[a] <= sizes[b], (a, b), (b, a))  # so that padding stays small
        # Kendall's τ of two binary variables is their Pearson correlation.
        most = 1 if self.kind == "kendall" else _MOST_STEPS
        fits = (sizes[a] > 0) & (sizes[a] * sizes[b] <= most)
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
            if (beyond := (wanted < low - _SLACK) | (wanted > high + _SLACK)).any():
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

    def pair(self, i: int, j: int) -> str:
        return " and ".join(messages.variable(int(at), self.target.labels) for at in sorted((i, j)))

    def _unreachable(self, i: int, j: int, target: float, ends: tuple[float, float]) -> InputError:
        return InputError(
            f"{self.pair(i, j)} cannot have the {self.kind.title()} correlation {target:.6g}: "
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
    finish = _Invert(target, kind, df, expansion)
    spare = min(48, -(-4 * BATCH // run.tile**2)) if expansion else 0
    step = replace(copy("invert", target.source, Mirrored(out), finish), lower=True, spare=spare)
    step = replace(step, reports=expansion is not None and expansion.may_miss)
    if misses := [miss for some in run.run(step).values() for miss in some]:
        worst, others = max(misses), sum(miss.pairs for miss in misses) - 1
        more = f", and {others:,} more pair{'s' * (others > 1)} by less" if others else ""
        messages.warn(
            f"{finish.pair(worst.i, worst.j)} may miss their {kind.title()} target by up to "
            f"{worst.size:.2g}{more}. It is very near the limit of their margins. "
            "A weaker target is met more closely."
        )


def _terms(terms: Array, count: int, a: Array, b: Array) -> Array:
    if terms.shape[2] > 1:
        return np.asarray(np.einsum("kpq,kpq->kp", terms[:count, a], terms[:count, b]))
    products = np.empty((count, len(a)))
    for row, own in zip(products, terms[:count, :, 0], strict=True):
        np.multiply(own.take(a), own.take(b), out=row)
    return products


def _padded(expansion: Expansion, kinds: Array) -> tuple[Array, Array, Array]:
    """The row of each kind in two tables, of thresholds and of jumps."""
    distinct, rows = np.unique(kinds, return_inverse=True)
    table, jumps = np.zeros((2, len(distinct), expansion.sizes[distinct].max()))
    for at, kind in enumerate(distinct):
        steps = expansion.staircase(kind)
        table[at, : len(steps)] = steps.thresholds
        jumps[at, : len(steps)] = np.diff(steps.values)
    return rows, table, jumps
