"""The correlation of two margins as a power series in their latent correlation ρ.

By Mehler's formula, E f(Z₁) g(Z₂) = Σₖ aₖ bₖ ρᵏ, where a and b are the coefficients of f and g in
the orthonormal Hermite polynomials. Under a t copula that holds for each value of the common
scale, and for Kendall's τ in two variables; both only add a sum over q to each term.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.special import ndtr

from blockmvn import messages
from blockmvn.algorithms.copula import t_scales, t_to_normal
from blockmvn.algorithms.margins import REACH, Family, Margins
from blockmvn.errors import InputError
from blockmvn.tiles.grid import Array, strips
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.step import Runner

TERMS = 128
_Z = np.linspace(-13, 13, 1041)
_NODES = np.linspace(-13, 7, 51)
"""The t copula's common scale is large at the low end, where heavy tails have their variance."""

Steps = tuple[Array, Array] | None
"""For a discrete kind, its thresholds and its standardized values."""
Examples = list[tuple[Family, Array]]
"""In the order of the kinds, a member that stands for each."""


def density(z: Array) -> Array:
    return np.asarray(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))


def _weighted(z: Array, count: int) -> Iterator[Array]:
    """hₖ(z) φ(z), for k from 0."""
    z = np.clip(z, -60, 60)
    before, now = np.zeros_like(z), density(z)
    for k in range(count):
        yield now
        before, now = now, (z * now - np.sqrt(k) * before) / np.sqrt(k + 1)


def _tails(thresholds: Array) -> Iterator[Array]:
    """∫ hₖ φ from each threshold up, for k from 0."""
    yield ndtr(-thresholds)
    yield from (values / np.sqrt(k) for k, values in enumerate(_weighted(thresholds, TERMS), 1))


def _masses(thresholds: Array) -> Array:
    return np.asarray(np.diff(ndtr(thresholds), axis=1, prepend=0, append=1))


def _standardized(thresholds: Array, values: Array, ranks: bool) -> Array:
    masses = _masses(thresholds)
    values = np.cumsum(masses, axis=1) - masses / 2 if ranks else values
    values = values - (masses * values).sum(axis=1, keepdims=True)
    return np.asarray(values / np.sqrt((masses * values**2).sum(axis=1, keepdims=True)))


def _scales(df: float | None) -> tuple[Array, Array]:
    """Nodes and weights for the t copula's common scale."""
    if df is None:
        return np.ones(1), np.ones(1)
    return t_scales(ndtr(_NODES), df), density(_NODES) / density(_NODES).sum()


def _of_steps(thresholds: Array, values: Array, df: float | None) -> Array:
    if df is not None:
        thresholds = np.sign(thresholds) * np.abs(
            special.stdtrit(df, np.maximum(ndtr(-np.abs(thresholds)), 1e-300))
        )
    jumps, columns = np.diff(values, axis=1), []
    for scale, weight in zip(*_scales(df), strict=True):
        terms = np.column_stack([(jumps * tail).sum(axis=1) for tail in _tails(thresholds / scale)])
        terms[:, 0] += values[:, 0]
        columns.append(np.sqrt(weight) * terms)
    return np.stack(columns, axis=2)


def _of_smooth(family: Family, members: Array, ranks: bool, df: float | None) -> Array:
    basis = np.array(list(_weighted(_Z, TERMS + 1))) * (_Z[1] - _Z[0])

    def function(z: Array) -> Array:
        z = np.repeat(np.clip(z, -20, 20)[:, None], len(members), axis=1)
        return np.asarray(ndtr(z) if ranks else family.values(z, members))

    mean, columns, energy = basis[0] @ function(_Z), [], 0.0
    for scale, weight in zip(*_scales(df), strict=True):
        values = function(_Z if df is None else t_to_normal(scale * _Z, df)) - mean
        columns.append(np.sqrt(weight) * (basis @ values).T)
        energy += weight * basis[0] @ values**2
    return np.asarray(np.stack(columns, axis=2) / np.sqrt(energy)[:, None, None])


def _of_signs(thresholds: Array) -> Array:
    """Of sign(X − X′) over √P(X ≠ X′), by total degree and then by the degree in X."""
    tails = np.array(list(_tails(np.r_[-np.inf, thresholds, np.inf])))
    cells = tails[:, :-1] - tails[:, 1:]
    both = (
        cells @ (tails[:, :1] - tails[:, :-1] - tails[:, 1:]).T / np.sqrt(1 - cells[0] @ cells[0])
    )
    degree, own = np.indices((TERMS + 1, TERMS + 1))
    return np.where(own <= degree, both[own, np.maximum(degree - own, 0)], 0)


@dataclass(frozen=True)
class Expansion:
    """Variables with equal margins are of one kind."""

    kinds: Array
    terms: Array
    """By power of ρ, kind and q."""
    steps: list[Steps]
    measure: str
    """The correlation that the series sum to."""

    def rest(self, count: int) -> Array:
        """For each kind, the root of the share of its variance beyond `count` terms."""
        kept = np.einsum("kcq,kcq->c", self.terms[:count], self.terms[:count])
        return np.asarray(np.sqrt(np.maximum(1 - kept, 0)))


def _classify(margins: Margins, d: int) -> tuple[Array, Examples]:
    """The kind of each variable, and examples of the kinds."""
    kinds, examples, count = np.empty(d, np.int64), [], 0
    for family, variables in margins.families:
        _, members, inverse = np.unique(
            family.kinds(len(variables)), return_index=True, return_inverse=True
        )
        kinds[variables], count = count + inverse, count + len(members)
        examples.append((family, members))
    return kinds, examples


def _series(
    family: Family, members: Array, measure: str, df: float | None
) -> tuple[Array, list[Steps]]:
    """The terms and the steps of some members."""
    ranks = measure == "spearman"
    if (found := family.steps(members)) is None:
        if measure == "kendall":  # which sees any smooth margin as many fine steps
            terms = np.array([_of_signs(np.linspace(-REACH, REACH, 800))] * len(members))
        else:
            terms = _of_smooth(family, members, ranks, df)
        return terms, [None] * len(members)
    thresholds, values = found[0], _standardized(*found, ranks)
    if measure == "kendall":
        terms = np.array([_of_signs(row) for row in thresholds])
    else:
        terms = _of_steps(thresholds, values, df)
    steps: list[Steps] = []
    for row, levels in zip(thresholds, values, strict=True):
        inside = np.flatnonzero(np.abs(row) < REACH)
        steps.append((row[inside], levels[np.r_[inside, inside[-1:] + 1]]))
    return terms, steps


def _expand(kinds: Array, examples: Examples, measure: str, df: float | None) -> Expansion:
    with np.errstate(all="ignore"):  # a constant gives NaN, which the caller names
        parts = [
            _series(family, members[some], measure, df)
            for family, members in examples
            for some in strips(len(members), len(_Z))
        ]
    terms = np.concatenate([terms for terms, _ in parts]).transpose(1, 0, 2)
    steps = [each for _, some in parts for each in some]
    return Expansion(kinds, np.ascontiguousarray(terms), steps, measure)


def _level_counts(examples: Examples) -> set[int]:
    """How many values the margins take, with 0 for smooth ones."""
    counts = set()
    for family, members in examples:
        for some in strips(len(members), 1024):
            steps = family.steps(members[some])
            counts.add(0 if steps is None else int(np.isfinite(steps[0]).sum(axis=1).max()) + 1)
    return counts


def _has_pearson(family: Family, members: Array) -> Array:
    """Whether each variance is finite, and lies almost whole within the reach of the quadrature."""
    usable, z = np.array(family.has_variance(members)), _Z[::20]
    for some in strips(len(members), len(z)):
        with np.errstate(all="ignore"):
            values = family.values(np.repeat(z[:, None], len(members[some]), axis=1), members[some])
            shares = density(z)[:, None] * (values - values[len(z) // 2]) ** 2
        far = shares[np.abs(z) > 11.9].sum(axis=0)
        usable[some] &= np.isfinite(far) & (far <= 1e-4 * shares.sum(axis=0))
    return usable


def expansion_for(
    run: Runner, margins: Margins, target: Labelled, measure: str, df: float | None
) -> Expansion | None:
    """None where a closed form serves every pair."""
    kinds, examples = _classify(margins, target.shape[0])
    levels = _level_counts(examples)
    if levels == {0} and (measure == "kendall" or (measure == "spearman" and df is None)):
        return None
    if measure == "kendall" and levels == {2}:
        measure = "pearson"  # the same thing, for binary variables
    if measure == "kendall" and df is not None:
        raise InputError(
            "Kendall's τ with `df` needs margins that are all continuous or all binary. "
            'Use kind="spearman".'
        )
    width = TERMS + 1 if measure == "kendall" else len(_scales(df)[0])
    entries = (TERMS + 1) * width * (int(kinds.max()) + 1)
    run.reserve(24 * entries, "a series for each different margin")

    def require(usable: Array, otherwise: str) -> None:
        if not usable.all():
            variable = messages.variable(int(usable[kinds].argmin()), target.labels)
            raise InputError(f"the margin of {variable} {otherwise}.")

    if measure == "pearson":
        light = [_has_pearson(family, members) for family, members in examples]
        require(
            np.concatenate(light),
            'has tails too heavy for a Pearson correlation. Use kind="spearman"',
        )
    expansion = _expand(kinds, examples, measure, df)
    varies = np.asarray(np.isfinite(expansion.terms).all(axis=(0, 2)))
    require(varies, "is constant, so it has no correlation. Leave that variable out")
    return expansion
