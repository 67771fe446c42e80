"""From a model and data to its estimates: a search on a sample, and then a climb on all."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from blockmvn.errors import NotPositiveDefiniteError
from blockmvn.factors.neighbors.ordering import some_of
from blockmvn.matrices import spatial
from blockmvn.matrices.validation import with_checked_parts
from blockmvn.stats.fitting import starts, uncertainty
from blockmvn.stats.fitting.ascent import Ascent, Memo, State
from blockmvn.stats.fitting.blockwise import Blockwise
from blockmvn.stats.fitting.likelihood import Data, Exact, Likelihood
from blockmvn.stats.fitting.model import Model, Values
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.source import Held
from blockmvn.tiles.step import Runner

STEPS = 60
"""The most of a climb."""

_FEW = 600
"""Up to so many observations are searched exactly."""
_SAMPLE, _SEARCH_NEIGHBORS, _WARM_NEIGHBORS = 64, 15, 30
"""The blocks that are searched, their neighbours, and those of a climb before an exact one."""
_MOVED = 1.5
"""Neighbours are found again if a direction has stretched by so much against another."""


def prepared(run: Runner, model: Model) -> Model:
    """Each stored term is checked once, and staged if it is slow to read."""
    grid = Grid.square(model.n, run.tile)
    sources = (
        x.source if x.kernel else run.admit(with_checked_parts(run, x.source), grid, reread=True)
        for x in model.terms
    )
    return Model(tuple(replace(x, source=y) for x, y in zip(model.terms, sources, strict=True)))


def _tolerance(n: int) -> float:
    """In the log-likelihood. The largest is a twentieth of a standard error."""
    return 1e-9 if n <= _FEW else 1e-5 if n <= 20_000 else 1e-3


def _held(model: Model) -> Model:
    """A small one, with what it has of stored matrices in memory."""
    terms = list(model.terms)
    for at, term in enumerate(terms):
        if not (term.kernel or term.source.structure):
            terms[at] = replace(term, source=Held(term.source.block()))
            terms[at].source.symmetric = True
    return Model(tuple(terms))


def _searched(run: Runner, model: Model, data: Data, free: tuple[str, ...], given: Values) -> Any:
    likelihood: Likelihood
    if model.n <= _FEW:
        found = starts.best(Ascent(Exact(run, model, data), free), given, 1e-4, STEPS)
        return found and asdict(found)
    if model.is_spatial:
        first = starts.candidates(model, free, given, 1.0)[0][0]
        likelihood = Blockwise(run, model, data, first, _SEARCH_NEIGHBORS, _SAMPLE)
    else:
        some = some_of(model.n, _FEW)
        basis = data.basis[:, some]
        basis = np.linalg.svd(basis, full_matrices=False)[2][: np.linalg.matrix_rank(basis)]
        own = replace(data.part(some), basis=basis) if len(basis) else data.part(some)
        likelihood = Exact(run, _held(model.part(some)), own)
    found = starts.best(Ascent(likelihood, free), given, 0.05, 10)
    return found and asdict(found)


def _distortion(model: Model, before: Values, after: Values) -> float:
    some = model.part(some_of(model.n, _FEW))
    a, b = (spatial.geometry(some.at(values)) for values in (before, after))
    assert a is not None
    assert b is not None
    if a.shape != b.shape:
        return math.inf
    a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    sizes = np.linalg.svd(np.linalg.lstsq(a, b)[0], compute_uv=False)[: np.linalg.matrix_rank(a)]
    return float(sizes[0] / sizes[-1]) if len(sizes) else 1.0


class Estimation:
    def __init__(
        self, run: Runner, model: Model, data: Data, free: tuple[str, ...], memo: Memo
    ) -> None:
        self.run, self.model, self.data, self.free, self.memo = run, model, data, free, memo
        self.around: Array = data.basis @ data.y

    def _climbed(self, likelihood: Likelihood, tries: list[Values], tolerance: float) -> Any:
        """From the first of these values at which the covariance is definite."""
        ascent, around = Ascent(likelihood, self.free), self.around.tolist()

        def begin() -> Any:
            begun = (ascent.start(values, around) for values in tries)
            return next((asdict(state) for state in begun if state.loglik > -math.inf), None)

        if (begun := self.memo(begin)) is None:
            raise NotPositiveDefiniteError(
                "the covariance is not positive definite at any start. Estimate a nugget, add "
                "`identity` as a term, or check the terms with `diagnose`.",
                0,
            )
        state = ascent.climb(State(**begun), tolerance, STEPS, self.memo)
        self.around = np.array(state.around)
        return ascent, state

    def _by_neighbors(self, tries: list[Values], count: int, tolerance: float, last: bool) -> Any:
        for remaining in (2, 1, 0):
            with self.run.scoped():
                likelihood = Blockwise(self.run, self.model, self.data, tries[0], count)
                ascent, state = self._climbed(likelihood, tries, tolerance)
                settled = _distortion(self.model, tries[0], state.values) < _MOVED
                if settled or not (last and remaining):
                    return self.memo(lambda: uncertainty.summary(ascent, state)) if last else state  # noqa: B023
            tries = [state.values, *tries]

    def estimates(self, given: Values, neighbors: int | None) -> dict[str, Any]:
        """As `uncertainty.summary` gives them."""
        run, model, data = self.run, self.model, self.data
        total = float(np.mean(data.table(self.around)[-1] ** 2))
        rows = starts.candidates(model, self.free, given, total)
        tries: list[Values] = [rows[0][0], rows[-1][0], given] if self.free else [given]
        if self.free and (model.kernels or model.n <= _FEW):
            with run.scoped(quiet=True):
                found = self.memo(lambda: _searched(run, model, data, self.free, given))
            tries = [found["values"], *tries] if found else tries
        tolerance = _tolerance(model.n)
        if neighbors:
            return dict(self._by_neighbors(tries, neighbors, tolerance, last=True))
        if self.free and model.is_spatial and model.n > 2 * _FEW:
            with run.scoped(quiet=True):
                tries = [
                    self._by_neighbors(tries, _WARM_NEIGHBORS, 0.01, last=False).values,
                    *tries,
                ]
        with run.scoped(quiet=model.n < 8 * _FEW):
            ascent, state = self._climbed(Exact(run, model, data), tries, tolerance)
            return dict(self.memo(lambda: uncertainty.summary(ascent, state)))
