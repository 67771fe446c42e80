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
from blockmvn.calls.sigma import Sigma
from blockmvn.engine.job import Job
from blockmvn.engine.options import Options, RunOptions
from blockmvn.errors import InputError
from blockmvn.factors.root import Factorization, Method
from blockmvn.factors.structured import structure_of
from blockmvn.inputs.alignment import positions_of, warn_if_indexed_by_position
from blockmvn.inputs.arrays import MatrixLike, covariance_from, vector_from
from blockmvn.matrices.precision import Precision
from blockmvn.matrices.validation import validated
from blockmvn.stats import conditioning, markov
from blockmvn.storage.locations import Location
from blockmvn.storage.result import Result
from blockmvn.tiles.arithmetic import double
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.names import chosen
from blockmvn.tiles.source import Portable
from blockmvn.tiles.step import copy

Conditioned = conditioning.Conditioned | markov.ByPrecision
Variables = Iterable[int | str] | int | str


class _Given(Sigma):
    """The checked arguments of `condition`, and what jobs without `out` have found from them."""

    def __init__(
        self, sigma: MatrixLike, given: Variables, values: MatrixLike, mean: MatrixLike
    ) -> None:
        self.sigma = covariance_from(sigma)
        d, labels = self.sigma.shape[0], self.sigma.labels
        self.given = positions_of(given, "given", d, labels)
        if not 0 < len(self.given) < d:
            raise InputError(
                f"`given` has {len(self.given):,} of the {d:,} variables. Give some, but not all."
            )
        names = chosen(labels, self.given)
        if np.isscalar(values) and not isinstance(values, str):
            values = [values]
        mean = self.sigma.mean if mean is None else mean
        self.prior = vector_from(0 if mean is None else mean, "mean", d, labels)
        seen = replace(self.prior, rows=chosen(self.prior.rows, self.given))
        self.values = vector_from(values, "values", len(self.given), names, seen)
        if not labels:
            warn_if_indexed_by_position(self.values, self.given)
        self.rest = np.setdiff1d(np.arange(d), self.given)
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
            },
            span=d,
            banded=structure_of(self.sigma.source) in ("precision", "diagonal plus low rank"),
        )
        self.found: Conditioned | None = None
        self.factor: Factorization | None = None
        self.identity: str | None = None

    def method(self, job: Job) -> Method:
        return Method(self.dtype, usual_tile=self.ordering_tile(job))

    def conditioned(self, job: Job) -> Conditioned:
        if self.found is None:
            order, source = np.argsort(self.given), self.sigma.source
            values, mean = (vector.source.block()[:, 0] for vector in (self.values, self.prior))
            known = self.given[order], values[order], mean
            if isinstance(source, Precision) and source.chosen is None:
                sigma = validated(job, self.sigma, entries=False)
                self.found = markov.condition(job, sigma, source, *known)
            else:
                sigma = validated(job, self.sigma)
                self.found = conditioning.condition(job, sigma, *known, self.method(job))
            self.tile = job.tile
            if self.found.caveat:
                messages.warn(self.found.caveat)
        elif self.sigma.identity() != self.identity:
            raise InputError(
                f"{self.sigma.name} has changed since it was conditioned. Call `condition` again."
            )
        return self.found.admitted(job)

    def factorize(self, job: Job) -> Factorization:
        if job.workspace.keeps or not self.factor:  # a resumable job always takes the same steps
            factor = self.conditioned(job).factor(job, self.method(job))
            if job.workspace.keeps:
                return factor
            self.factor = factor
        return self.factor.admitted(job)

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
            given.settings = {"conditioned": "beforehand"}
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
        return self._found().variance.copy()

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
            If Σ has changed since `condition`, or the result does not fit the memory or the disk.

        Examples
        --------
        >>> import blockmvn as bm
        >>> rest = bm.condition([[4, 2, 2], [2, 3, 2], [2, 2, 4]], [0], [6])
        >>> rest.covariance().round(6).tolist()
        [[2.0, 1.0], [1.0, 3.0]]
        """
        given = self._given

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
        table = Portable(np.column_stack([found.mean, found.variance]))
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
    **options: Unpack[RunOptions],
) -> Conditional:
    """For one call with `out`, which does all the work in its own job and so resumes all of it."""
    return Conditional(_Given(sigma, given, values, mean), current_call().options)


def condition(
    sigma: MatrixLike,
    given: Variables,
    values: MatrixLike,
    *,
    mean: MatrixLike = None,
    **options: Unpack[RunOptions],
) -> Conditional:
    """Condition N(mean, Σ) on the observed values of some variables.

    The mean and variance of q variables given m are found here, in about m²q operations beyond
    factoring the given block. Only the result's `covariance` and `sample` form the q × q matrix.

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
    conditional = deferred(sigma, given, values, mean=mean, **options)
    conditional._found()
    return conditional
