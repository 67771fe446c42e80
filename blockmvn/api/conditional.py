"""Conditioning on observed variables."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Unpack, overload

import numpy as np

from blockmvn import messages
from blockmvn.api.draws import draw
from blockmvn.api.keywords import DrawOptions
from blockmvn.api.matrix import Matrix, as_square, deliver
from blockmvn.calls.call import Call, current_call, public_call
from blockmvn.calls.sigma import Distribution
from blockmvn.engine.job import Job
from blockmvn.engine.options import Options, RunOptions
from blockmvn.errors import InputError
from blockmvn.factors import advice
from blockmvn.factors.root import Factorization, Method
from blockmvn.factors.structured import structure_of
from blockmvn.inputs.alignment import positions_of, warn_if_indexed_by_position
from blockmvn.inputs.arrays import MatrixLike, covariance_from, vector_from
from blockmvn.inputs.lattices import by_cell, lattice_behind
from blockmvn.inputs.points import nearby
from blockmvn.matrices import spatial
from blockmvn.matrices.precision import Precision
from blockmvn.matrices.stationary import stationary
from blockmvn.matrices.validation import validated
from blockmvn.stats import conditioning, grid_kriging, local_kriging, markov
from blockmvn.stats.grid_kriging import OnGrid
from blockmvn.stats.local_kriging import Local
from blockmvn.stats.sampling import Colored, Sampler
from blockmvn.storage.locations import Location
from blockmvn.storage.result import Result
from blockmvn.tiles.arithmetic import double
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.names import chosen
from blockmvn.tiles.source import Portable
from blockmvn.tiles.step import copy

Conditioned = conditioning.Conditioned | markov.ByPrecision | OnGrid | Local
Variables = Iterable[int | str] | int | str


class _Given(Distribution):
    """The checked arguments of `condition`, and what jobs without `out` have found from them."""

    def __init__(
        self,
        sigma: MatrixLike,
        given: Variables,
        values: MatrixLike,
        mean: MatrixLike,
        neighbors: int | None,
        points: MatrixLike,
    ) -> None:
        self.sigma = covariance_from(sigma)
        d, labels, lattice = self.sigma.shape[0], self.sigma.labels, lattice_behind(self.sigma)
        if points is not None and neighbors is None:
            raise InputError("`points` say where to look for `neighbors`, so give those too.")
        self.neighbors, self.points = nearby(self.sigma, neighbors, points)
        if getattr(given, "dtype", None) == np.bool_:
            given = by_cell(given, lattice)
        self.given = positions_of(given, "given", d, labels)
        if not 0 < len(self.given) < d:
            raise InputError(
                f"`given` has {len(self.given):,} of the {d:,} variables. Give some, but not all."
            )
        names = chosen(labels, self.given)
        if np.isscalar(values) and not isinstance(values, str):
            values = [values]
        mean = self.sigma.mean if mean is None else by_cell(mean, lattice)
        self.prior = vector_from(0 if mean is None else mean, "mean", d, labels)
        seen = replace(self.prior, rows=chosen(self.prior.rows, self.given))
        self.values = vector_from(values, "values", len(self.given), names, seen)
        if not labels:
            warn_if_indexed_by_position(self.values, self.given)
        self.rest = np.delete(np.arange(d), self.given)
        many = len(self.rest) > grid_kriging.FEW_PLACES
        self.on_grid = many and not neighbors and stationary(self.sigma.source) is not None
        structure = structure_of(self.sigma.source)
        dtype = double(self.sigma.source)
        if dtype.kind != "c" and double(self.values.source, self.prior.source).kind == "c":
            raise InputError("the values or the mean are complex, but the covariance is real.")
        super().__init__(
            d=len(self.rest),
            labels=chosen(labels, self.rest),
            dtype=dtype,
            inputs={
                "sigma": self.sigma,
                "given": Labelled(Portable(self.given[:, None]), "given", ndim=1),
                "values": self.values,
                "prior mean": self.prior,
                "points": self.points,
            },
            settings={"neighbors": self.neighbors} if self.neighbors else {},
            span=d,
            banded=bool(self.neighbors or self.on_grid)
            or structure in ("precision", "diagonal plus low rank"),
        )
        self.found: Conditioned | None = None
        self.factor: Factorization | None = None
        self.variance: Array | None = None
        self.identity: str | None = None

    def method(self, job: Job) -> Method:
        points = self.points.source.block() if self.points else None
        tile = self.ordering_tile(job)
        return Method(self.dtype, points=points, neighbors=self.neighbors, usual_tile=tile)

    def _condition(self, job: Job) -> Conditioned:
        order, source = np.argsort(self.given), self.sigma.source
        values, mean = (vector.source.block()[:, 0] for vector in (self.values, self.prior))
        known = self.given[order], values[order], mean
        if self.neighbors:
            sigma = spatial.checked(job, self.sigma)
            return local_kriging.condition(job, sigma, known, self.method(job))
        if isinstance(source, Precision) and source.chosen is None:
            return markov.condition(job, validated(job, self.sigma, entries=False), source, *known)
        with advice.suggesting_neighbors(source):
            if not self.on_grid:
                sigma = validated(job, self.sigma)
                return conditioning.condition(job, sigma, *known, self.method(job))
            sigma = spatial.checked(job, self.sigma)
            field = stationary(sigma.source)
            assert field is not None
            return grid_kriging.condition(job, sigma, field, known, self.method(job))

    def conditioned(self, job: Job) -> Conditioned:
        if self.found is None:
            self.found = self._condition(job)
            self.tile = job.tile
            if self.found.caveat:
                messages.warn(self.found.caveat)
        elif self.sigma.identity() != self.identity:
            raise InputError(
                f"{self.sigma.name} has changed since it was conditioned. Call `condition` again."
            )
        return self.found.admitted(job)

    def variances(self, job: Job) -> Array:
        return self.conditioned(job).variances(job)

    def sampler(self, job: Job) -> Sampler:
        if self.factor and not job.workspace.keeps:  # a resumable job always takes the same steps
            return Colored(self.factor.admitted(job))
        with advice.suggesting_neighbors(self.sigma.source, not self.neighbors):
            sampler = self.conditioned(job).sampler(job, self.method(job))
        if isinstance(sampler, Colored) and not job.workspace.keeps:
            self.factor = sampler.factor
        return sampler

    def own_mean(self) -> Array | None:
        return self.found.mean if self.found else None


class Conditional:
    """The other variables, in their order, given the observed ones. Get one from `condition`.

    Examples
    --------
    >>> import blockmvn as bm
    >>> rest = bm.condition(bm.toeplitz([4, 2, 1]), [1], [6])
    >>> rest.indices.tolist(), rest.mean.round(6).tolist()
    ([0, 2], [3.0, 3.0])
    """

    def __init__(self, given: _Given, options: Options) -> None:
        self._given, self._options = given, options

    def _found(self) -> Conditioned:
        given = self._given

        if given.found is None:
            given.identity = given.sigma.identity()
            given.settings["conditioned"] = "beforehand"
            Call(self._options).compute(given.request("condition"), given.conditioned)
        assert given.found is not None
        return given.found

    @property
    def mean(self) -> Array:
        """The conditional mean of each of the other variables."""
        return self._found().mean.copy()

    @property
    def variance(self) -> Array:
        """The conditional variance of each, which is 0 where the observed ones determine it."""
        given, found = self._given, self._found()
        if not isinstance(found, OnGrid):
            return found.variance.copy()
        if given.variance is None:
            request = given.request("condition")
            given.variance = Call(self._options).compute(request, given.variances)
        return given.variance.copy()

    @property
    def indices(self) -> Array:
        """Where the other variables are in Σ."""
        return self._given.rest.copy()

    @property
    def labels(self) -> list[str] | None:
        """The names of the other variables, or None if Σ has none."""
        return list(self._given.labels) if self._given.labels else None

    def __repr__(self) -> str:
        given = self._given
        return f"<blockmvn.Conditional of {given.d:,} variables given {len(given.given):,}>"

    @overload
    def covariance(self, out: None = None, **options: Unpack[RunOptions]) -> Array: ...
    @overload
    def covariance(self, out: Location, **options: Unpack[RunOptions]) -> Matrix: ...
    @public_call
    def covariance(self, out: Location | None = None, **options: Unpack[RunOptions]) -> Any:
        """The conditional covariance matrix, which does not depend on the observed values.

        Parameters
        ----------
        out : path or URL, optional
            Where to write the result; the suffix picks the format. Without it, the result must fit
            in `memory`.
        **options
            `memory`, `workers`, `tile`, `scheduler`, `scratch`, `progress` and `overwrite`: see
            "Run options" in docs/reference.md.

        Returns
        -------
        ndarray or Matrix, shape (q, q)
            For the q variables of `indices`. A `Matrix` if `out` is given.

        Raises
        ------
        BlockMVNError
            If Σ has changed since `condition`, if that was given `neighbors`, or if the result does
            not fit the memory or the disk.

        Examples
        --------
        >>> import blockmvn as bm
        >>> rest = bm.condition([[4, 2, 2], [2, 3, 2], [2, 2, 4]], [0], [6])
        >>> rest.covariance().round(6).tolist()
        [[2.0, 1.0], [1.0, 3.0]]
        """
        given = self._given
        if given.neighbors:
            raise InputError(local_kriging.NO_COVARIANCE)

        def work(job: Job) -> Result:
            s = job.result(Grid.square(given.d, job.tile), given.dtype)
            given.conditioned(job).write_covariance(job, given.method(job), s)
            return Result("covariance", {"data": as_square(s, given.labels)})

        return deliver(given.request("conditional covariance", returns=given.d**2), work)

    @overload
    def sample(self, n: int, out: None = None, **options: Unpack[DrawOptions]) -> Array: ...
    @overload
    def sample(self, n: int, out: Location, **options: Unpack[DrawOptions]) -> Matrix: ...
    @public_call
    def sample(
        self,
        n: int,
        out: Location | None = None,
        *,
        seed: int | None = None,
        start: int = 0,
        **options: Unpack[RunOptions],
    ) -> Any:
        """Rows `start` to `start + n` of the seed's endless conditional sample.

        Parameters
        ----------
        n : int
            The number of rows, which may be 0.
        out : path or URL, optional
            Where to write the result; the suffix picks the format. Without it, the result must fit
            in `memory`.
        seed : int, optional
            From 0 to 2¹²⁸ − 1. By default one is drawn, logged to the `blockmvn` logger, and with
            `out` recorded in ``.attrs["seed"]``.
        start : int, default 0
            The first row to draw, so that separate calls can continue one sample.
        **options
            `memory`, `workers`, `tile`, `scheduler`, `scratch`, `progress` and `overwrite`: see
            "Run options" in docs/reference.md.

        Returns
        -------
        ndarray or Matrix, shape (n, q)
            One draw a row, of the q variables of `indices`. A `Matrix` if `out` is given.

        Raises
        ------
        NotPositiveDefiniteError
            If the conditional covariance is indefinite by more than its rounding explains.
        BlockMVNError
            If Σ has changed since `condition`, or the work does not fit the memory or the disk.

        Examples
        --------
        >>> import blockmvn as bm
        >>> x = bm.condition([[4, 2], [2, 2]], [0], [6]).sample(10_000, seed=1)  # of N(3, 1)
        >>> x.shape, round(float(x.mean())), round(float(x.var()))
        ((10000, 1), 3, 1)
        """
        known = self._given.factor
        try:
            return draw(self._given, n, None, seed, start)
        except BaseException:
            self._given.factor = known  # a new one went with the failed job's scratch
            raise


def mean_and_variance(conditional: Conditional, out: Location) -> Any:
    """Both, as two columns at `out`."""
    given = conditional._given

    def work(job: Job) -> Result:
        found = given.conditioned(job)
        table = Portable(np.column_stack([found.mean, found.variances(job)]))
        target = job.result(Grid.table(given.d, 2, job.tile), table.dtype)
        job.run(copy("write", table, target))
        data = Labelled(
            target, rows=given.labels, cols=("mean", "variance"), dims=("variable", "statistic")
        )
        return Result("condition", {"data": data}, {"d": given.d})

    with Call(conditional._options, out).entered():
        return deliver(given.request("condition", given.d, returns=0), work)


@public_call
def deferred(
    sigma: MatrixLike,
    given: Variables,
    values: MatrixLike,
    *,
    mean: MatrixLike = None,
    neighbors: int | None = None,
    points: MatrixLike = None,
    **options: Unpack[RunOptions],
) -> Conditional:
    """For one call with `out`, which does all the work in its own job and so resumes all of it."""
    return Conditional(
        _Given(sigma, given, values, mean, neighbors, points), current_call().options
    )


def condition(
    sigma: MatrixLike,
    given: Variables,
    values: MatrixLike,
    *,
    mean: MatrixLike = None,
    neighbors: int | None = None,
    points: MatrixLike = None,
    **options: Unpack[RunOptions],
) -> Conditional:
    """Condition N(mean, Σ) on the observed values of some variables.

    The mean and variance of q variables given m are found here, in about m²q operations beyond
    factoring the given block. Only the result's `covariance` and `sample` form the q × q matrix.
    On a `grid`, or with `neighbors`, `sample` does not. See docs/spatial.md.

    Parameters
    ----------
    sigma : path, Matrix or array_like, shape (d, d)
        The covariance of all variables, observed or not. It may be singular.
    given : int, str, or iterable of int, str or bool
        The observed variables, by position, by label or as a mask. Some but not all, each once.
    values : float, path or array_like, shape (m,)
        In the order of `given`, or matched by name if both have names. A scalar serves for one
        given variable only.
    mean : float, path or array_like, shape (d,), optional
        Of all variables. By default the mean that came with Σ, or else 0.
    neighbors : int, optional
        Approximate: predict each variable from so many nearest given ones or more, and from some
        further away in every direction. The cost is then linear in d. 30 is usual.
    points : path or array_like, shape (d, k), optional
        With `neighbors`, where the variables lie. A kernel has its own.
    **options
        `memory`, `workers`, `tile`, `scheduler`, `scratch`, `progress` and `overwrite`: see
        "Run options" in docs/reference.md.

    Returns
    -------
    Conditional
        The distribution of the other variables. These run options are its defaults.

    Raises
    ------
    NotPositiveDefiniteError
        If the given block is indefinite, or a conditional variance is negative beyond rounding.
    BlockMVNError
        If `given` or `values` does not match the variables, or if the values contradict a
        linear relation that a singular Σ implies.

    Examples
    --------
    >>> import blockmvn as bm
    >>> rest = bm.condition([[4, 2], [2, 2]], [0], [6])
    >>> rest.mean.round(6).tolist(), rest.variance.round(6).tolist()  # 2/4 × 6, and 2 − 2²/4
    ([3.0], [1.0])
    """
    conditional = deferred(
        sigma, given, values, mean=mean, neighbors=neighbors, points=points, **options
    )
    conditional._found()
    return conditional
