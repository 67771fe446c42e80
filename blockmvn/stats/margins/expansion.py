"""What the search for latent correlations needs to know of each margin.

Every margin is judged by itself, so that no pair depends on the other variables.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np
from scipy.special import ndtr

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.stats.margins import hermite, plackett
from blockmvn.stats.margins.families import BYTES_A_LEVEL, MOST_LEVELS, Family, Margins
from blockmvn.stats.margins.hermite import TERMS
from blockmvn.stats.margins.staircase import Staircase, traced
from blockmvn.tiles.grid import Array, strips
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.step import Runner

TIERS = (14, 44, TERMS + 1)
"""The lengths of series that are tried in turn: chosen, so that weak correlations stay cheap."""
_AT_A_TIME = 64
"""Margins that are worked on together: chosen, as more save calls but take memory."""
_HEAVY = 'has tails too heavy for a Pearson correlation. Use kind="spearman"'
_CONSTANT = "is constant, so it has no correlation. Leave that variable out"
_WITHIN_REACH = 0.999
"""The share of a count's variance that its staircase must hold: chosen, as the share that is lost
is about the error of a correlation."""


class _Ranks(Family):
    """The uniform distribution, which is all that ranks see of a margin without ties."""

    def values(self, z: Array, members: Array) -> Array:
        return np.asarray(ndtr(z))


Example = tuple[Family, int]
"""A member that stands for a kind."""


def has_closed_form(measure: str, df: float | None) -> bool:
    """For margins without ties."""
    return measure == "kendall" or (measure == "spearman" and df is None)


def _traced(family: Family, member: int, measure: str) -> Staircase:
    def function(z: Array) -> Array:
        return family.values(z[:, None], np.array([member]))[:, 0]

    # Heavy tails have variance far out, where no rank is.
    return traced(function, 12 if measure == "pearson" else 5.5)


def _staircase(example: Example, measure: str) -> Staircase:
    family, member = example
    own = next(family.staircases(np.array([member])))
    own = _traced(family, member, measure) if own is None else own
    return own.standardized(ranks=measure != "pearson")


@dataclass
class Expansion:
    """Variables are of one kind where the measure cannot tell their margins apart."""

    measure: str
    """The correlation that the series sum to."""
    kinds: Array
    examples: list[Example]
    smooth: Array
    """Whether each kind is continuous, as far as the measure can tell."""
    sizes: Array
    """The number of steps of each kind that has few, and otherwise 0."""
    short: dict[int, Staircase] = field(default_factory=dict)
    terms: Array | None = None
    """By power of ρ, kind and q. Kendall's τ under a t copula has no series."""
    rests: Array = field(default_factory=lambda: np.empty(0))
    """By tier and kind, the root of the share of the variance that lies beyond."""

    def staircase(self, kind: int) -> Staircase:
        """Standardized. Long ones are made when they are needed, which is seldom."""
        return self.short.get(kind) or _staircase(self.examples[kind], self.measure)

    @property
    def may_miss(self) -> bool:
        """Only Kendall's τ is sensitive to the treads that the integral joins."""
        exact = (self.sizes > 0) & (self.sizes <= plackett.STEPS // 2)
        return self.measure == "kendall" and not (exact | self.smooth).all()


class _Margins:
    """The different margins among the variables."""

    def __init__(self, margins: Margins, target: Labelled) -> None:
        self.labels = target.labels
        self.kinds = np.empty(target.shape[0], np.int64)
        self.examples: list[Example] = []
        for family, variables in margins.families:
            _, members, inverse = np.unique(
                family.kinds(len(variables)), return_index=True, return_inverse=True
            )
            self.kinds[variables] = len(self.examples) + inverse
            self.examples += [(family, member) for member in members.tolist()]

    def batches(self) -> Iterator[tuple[Array, Family, Array]]:
        """A few kinds of one family at a time, and their members."""
        families = np.array([id(family) for family, _ in self.examples])
        for run in np.split(np.arange(len(families)), np.flatnonzero(np.diff(families)) + 1):
            for some in strips(len(run), 1, _AT_A_TIME):
                members = np.array([self.examples[kind][1] for kind in run[some]])
                yield run[some], self.examples[run[0]][0], members

    def sizes(self, measure: str) -> Array:
        """The steps of each kind: 0 if the measure sees none, and infinity if they are many."""
        sizes = np.zeros(len(self.examples))
        ranks = measure != "pearson"
        for kinds, family, members in self.batches():
            tying = family.may_tie(members) if ranks else np.zeros(len(kinds), bool)
            for at, own in enumerate(family.staircases(members)):
                steps = _traced(family, members[at], measure) if own is None and tying[at] else own
                if steps is None:
                    continue
                if not len(steps):
                    self.refuse(kinds[at], _CONSTANT)
                if steps.counts is None and len(steps) <= MOST_LEVELS:
                    sizes[kinds[at]] = len(steps)
                elif not (ranks and steps.untied):
                    sizes[kinds[at]] = np.inf
        return sizes

    def join(self, untied: Array) -> None:
        """Make these kinds one, which comes last."""
        self.kinds = np.where(untied, np.sum(~untied), np.cumsum(~untied) - 1)[self.kinds]
        self.examples = [*(self.examples[kind] for kind in np.flatnonzero(~untied)), (_Ranks(), 0)]

    def refuse(self, kind: int, fault: str) -> NoReturn:
        variable = messages.variable(int((self.kinds == kind).argmax()), self.labels)
        raise InputError(f"the margin of {variable} {fault}.")

    def require(self, kinds: Array, usable: Array, otherwise: str) -> None:
        if not usable.all():
            self.refuse(kinds[usable.argmin()], otherwise)


def _fill(found: Expansion, margins: _Margins, given: str, df: float | None) -> None:
    """The short staircases, and the series of every kind."""
    terms, pearson = found.terms, given == "pearson"
    for kinds, family, members in margins.batches():
        variances = family.variances(members) if pearson else np.zeros(len(kinds))
        margins.require(kinds, np.isfinite(variances), _HEAVY)
        smooth = found.smooth[kinds]
        if terms is not None and found.measure == "kendall" and smooth.any():
            terms[:, kinds[smooth]] = hermite.of_untied_signs()[:, None]
        elif terms is not None and smooth.any():
            values = hermite.sampled(family, members[smooth])
            margins.require(kinds[smooth], hermite.light_tailed(values), _HEAVY)
            margins.require(kinds[smooth], values[0] != values[-1], _CONSTANT)
            # Under 2 degrees of freedom, a large scale often turns any margin into a jump at 0.
            even = ~hermite.rough(values) & (df is None or df >= 2)
            smooth[smooth] = even
            if even.any():
                series = hermite.of_smooth(family, members[smooth], values[:, even], df)
                terms[:, kinds[smooth]] = series.swapaxes(0, 1)
        waiting: dict[int, Staircase] = {}
        stepped = np.flatnonzero(~smooth)
        for at, own in zip(stepped, family.staircases(members[stepped]), strict=True):
            steps = _traced(family, members[at], given) if own is None else own
            if own is not None and own.variance < _WITHIN_REACH * variances[at]:
                margins.refuse(kinds[at], _HEAVY)
            waiting[kinds[at]] = steps = steps.standardized(ranks=not pearson)
            if found.sizes[kinds[at]]:
                found.short[int(kinds[at])] = steps
            large = len(steps) > MOST_LEVELS or (terms is not None and terms.shape[2] > 1)
            if large or at == stepped[-1]:  # small ones are worth doing together
                if terms is not None:
                    series = _series(list(waiting.values()), found.measure, df)
                    terms[:, list(waiting)] = series.swapaxes(0, 1)
                waiting.clear()


def _series(staircases: list[Staircase], measure: str, df: float | None) -> Array:
    if measure == "kendall":
        return np.array([hermite.of_signs(each) for each in staircases])
    return hermite.of_staircases(staircases, df)


def expansion_for(
    run: Runner, margins: Margins, target: Labelled, measure: str, df: float | None
) -> Expansion | None:
    """None where a closed form serves every pair."""
    levels = max(family.most_levels() for family, _ in margins.families)
    run.reserve(BYTES_A_LEVEL * levels, f"work on a margin of {levels:,} levels")
    different = _Margins(margins, target)
    with np.errstate(all="ignore"):  # far tails underflow
        sizes = different.sizes(measure)
        if has_closed_form(measure, df) and not sizes.any():
            return None
        if df is not None and df < hermite.LEAST_DF:
            raise InputError(f"with these margins, df must be at least {hermite.LEAST_DF}.")
        if measure != "pearson" and not sizes.all():
            different.join(sizes == 0)
            sizes = np.r_[sizes[sizes > 0], 0]
        # For binary variables Kendall's τ is the Pearson correlation, whose series is smaller.
        summed = "pearson" if measure == "kendall" and (sizes == 1).all() else measure
        few = np.where(np.isfinite(sizes), sizes, 0).astype(int)
        found = Expansion(summed, different.kinds, different.examples, sizes == 0, few)
        has_series = summed != "kendall" or df is None
        shape = TERMS + 1, len(sizes), hermite.width(summed, df) * has_series
        nbytes = 8 * int(np.prod(shape)) + 24 * int(few.sum()) + 800 * len(sizes)
        run.reserve(nbytes, "a series for each different margin")
        found.terms = np.empty(shape) if has_series else None
        _fill(found, different, measure, df)
    if found.terms is not None:
        kept = np.cumsum(np.einsum("kcq,kcq->kc", found.terms, found.terms), axis=0)
        different.require(np.arange(len(sizes)), np.isfinite(kept[-1]), _CONSTANT)
        found.rests = np.sqrt(np.maximum(1 - kept[np.array(TIERS) - 1], 0))
    return found
