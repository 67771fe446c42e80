"""The correlation of two margins as a power series in their latent correlation ρ.

By Mehler's formula, E f(Z₁) g(Z₂) = Σₖ aₖ bₖ ρᵏ, where a and b are the coefficients of f and g in
the orthonormal Hermite polynomials. Under a t copula that holds for each value of the common
scale, and for Kendall's τ in two variables; both only add a sum over q to each term.
"""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from scipy import special
from scipy.special import ndtr

from blockmvn.stats.margins.copula import normal_to_t, t_scales, t_to_normal
from blockmvn.stats.margins.families import MOST_LEVELS, Family
from blockmvn.stats.margins.staircase import Staircase, density
from blockmvn.tiles.grid import Array, strips

TERMS = 128
"""Of the longest series: chosen, as more reach nearer to ρ = ±1 but cost time for each pair."""
_Z = np.linspace(-13, 13, 1041)
"""The nodes of the quadrature: chosen, to reach one unit past the z = 12 of `light_tailed`."""
LEAST_DF = 0.1
"""Below this, the common scale of a t copula outgrows floating point."""
_FAR_SHARE = 1e-4
"""The most of a variance that may lie beyond z = 12: chosen, equal to a series' accuracy."""
_ROUGH = 1e-5
"""By how much even and odd nodes may disagree: chosen, at a tenth of a series' accuracy."""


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


def _scales(df: float | None) -> tuple[Array, Array]:
    """Nodes and weights for the t copula's common scale."""
    if df is None:
        return np.ones(1), np.ones(1)
    # The scale is large at the low end, where heavy tails have their variance. Its logarithm
    # grows as 1 / df, and so must the number of nodes.
    nodes = np.linspace(-13, 7, 1 + round(50 * max(1, 2 / df)))
    return t_scales(ndtr(nodes), df), density(nodes) / density(nodes).sum()


def width(measure: str, df: float | None) -> int:
    """How many q there are."""
    return TERMS + 1 if measure == "kendall" else len(_scales(df)[0])


def of_staircases(staircases: Sequence[Staircase], df: float | None) -> Array:
    """The terms of standardized staircases, by staircase, power of ρ and q."""
    if df is not None:  # each step then costs a term for every scale
        staircases = [each.coarsened(MOST_LEVELS) for each in staircases]
    thresholds = np.concatenate([each.thresholds for each in staircases])
    thresholds = thresholds if df is None else normal_to_t(thresholds, df)
    jumps = np.concatenate([np.diff(each.values) for each in staircases])
    owners = np.repeat(np.arange(len(staircases)), [len(each) for each in staircases])
    scales, weights = _scales(df)
    terms = np.zeros((len(staircases), TERMS + 1, len(scales)))
    terms[:, 0] = [[each.values[0]] for each in staircases]
    for some in strips(len(jumps), len(scales), 2**14):
        present, starts = np.unique(owners[some], return_index=True)
        for k, tail in enumerate(_tails(thresholds[some, None] / scales)):
            terms[present, k] += np.add.reduceat(jumps[some, None] * tail, starts)
    return np.asarray(terms * np.sqrt(weights))


@cache
def _basis() -> Array:
    return np.asarray(np.array(list(_weighted(_Z, TERMS + 1))) * (_Z[1] - _Z[0]))


def sampled(family: Family, members: Array, z: Array = _Z) -> Array:
    """Each member's values at the nodes of the quadrature."""
    return family.values(np.repeat(np.clip(z, -20, 20)[:, None], len(members), axis=1), members)


def _mean(values: Array) -> Array:
    """Taken about the median, so that a large location costs no digits."""
    median = values[len(_Z) // 2]
    return np.asarray(median + _basis()[0] @ (values - median))


def light_tailed(values: Array) -> Array:
    """Whether almost all of each variance lies within the reach of the quadrature."""
    shares = density(_Z)[:, None] * (values - values[len(_Z) // 2]) ** 2
    far = shares[np.abs(_Z) > 11.99].sum(axis=0)
    return np.asarray(np.isfinite(far) & (far <= _FAR_SHARE * shares.sum(axis=0)))


def rough(values: Array) -> Array:
    """Whether the even and the odd nodes disagree, as they do at a gap or a kink in a margin."""
    values = values - _mean(values)
    values /= np.sqrt(_basis()[0] @ values**2)
    signed = _basis()[:6] * (-1) ** np.arange(len(_Z))
    return np.asarray(
        np.abs(np.vstack([signed @ values, signed[0] @ values**2])).max(axis=0) > _ROUGH
    )


def of_smooth(family: Family, members: Array, values: Array, df: float | None) -> Array:
    """The terms of members with these `sampled` values, by member, power of ρ and q."""
    basis = _basis()
    mean, columns, energy = _mean(values), [], 0.0
    for scale, weight in zip(*_scales(df), strict=True):
        if df is not None:
            values = sampled(family, members, t_to_normal(scale * _Z, df))
        columns.append(np.sqrt(weight) * (basis @ (values - mean)).T)
        energy += weight * basis[0] @ (values - mean) ** 2
    return np.asarray(np.stack(columns, axis=2) / np.sqrt(energy)[:, None, None])


def of_signs(staircase: Staircase) -> Array:
    """Of sign(X − X′) over √P(X ≠ X′), by total degree and then by the degree in X."""
    edges, both = np.r_[-np.inf, staircase.thresholds, np.inf], np.zeros((TERMS + 1, TERMS + 1))
    for some in strips(len(edges) - 1, TERMS, 2**17):
        tails = np.array(list(_tails(edges[some.start : some.stop + 1])))
        others = -tails[:, :-1] - tails[:, 1:]
        others[0] += 1
        both += (tails[:, :-1] - tails[:, 1:]) @ others.T
    degree, own = np.indices(both.shape)
    terms = np.where(own <= degree, both[own, np.maximum(degree - own, 0)], 0)
    return np.asarray(terms / np.sqrt(1 - staircase.ties()))


def of_untied_signs() -> Array:
    """The same without ties: the sign of (Z − Z′)/√2, whose polynomials split binomially."""
    degree, own = np.indices((TERMS + 1, TERMS + 1))
    of_sign = 2 * np.array(list(_tails(np.zeros(1))))
    of_sign[0] = 0
    shares = np.sqrt(special.comb(degree, own) / 2.0**degree)
    return np.asarray(of_sign * shares * (-1.0) ** (degree - own))
