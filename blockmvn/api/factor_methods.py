"""What a factor is for."""

from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import numpy as np

from blockmvn.api.draws import draw
from blockmvn.api.matrix import deliver
from blockmvn.calls.call import public_call
from blockmvn.calls.request import Request
from blockmvn.calls.sigma import Sigma
from blockmvn.calls.stored_factor import facts
from blockmvn.engine.job import Job
from blockmvn.engine.options import Options, RunOptions, switch
from blockmvn.errors import InputError
from blockmvn.factors import advice
from blockmvn.factors.root import Factorization, Root
from blockmvn.inputs.arrays import MatrixLike, values_of
from blockmvn.inputs.rows import Rows
from blockmvn.stats import whitening
from blockmvn.storage.locations import Location
from blockmvn.storage.result import Result
from blockmvn.tiles.arithmetic import Plus, column_of, double
from blockmvn.tiles.grid import Grid
from blockmvn.tiles.labelled import SQUARE, Labelled
from blockmvn.tiles.source import Source, Target

Out = Location | None


class FactorMethods:
    """The methods of a `Factor`. The command line also runs them on a covariance."""

    def __init__(self, sigma: Sigma, options: Options) -> None:
        self._sigma, self._options = sigma, options

    def _deliver(
        self,
        request: Request,
        compute: Callable[[Job, Factorization], Labelled],
    ) -> Any:
        def work(job: Job) -> Result:
            factor = self._sigma.factorize(job)
            data = compute(job, factor)
            if request.operation != "correlate":  # all others divide by L
                self._sigma.warn_of_digits(job, factor, f"the result of `{request.operation}`")
            return Result(request.operation, {"data": data}, facts(factor))

        return deliver(request, work)

    @public_call
    def sample(
        self,
        n: int,
        out: Out = None,
        *,
        mean: MatrixLike = None,
        seed: int | None = None,
        start: int = 0,
        margins: Any = None,
        df: float | None = None,
        **options: Unpack[RunOptions],
    ) -> Any:
        """Rows `start` to `start + n` of the seed's endless sample of N(mean, Σ).

        With `df` the rows are multivariate t with Σ as their shape. With `margins`, each variable
        is divided by its standard deviation and mapped to its own distribution.
        """
        return draw(self._sigma, n, mean, seed, start, margins, df)

    @public_call
    def correlate(
        self,
        z: MatrixLike,
        out: Out = None,
        *,
        mean: MatrixLike = None,
        **options: Unpack[RunOptions],
    ) -> Any:
        """mean + z Lᵀ, for one row or many. A singular factor uses the first `rank` columns."""
        sigma = self._sigma
        rows = Rows.of(z, "z", sigma.d, sigma.labels, or_width=sigma.width)
        center = sigma.center(mean, rows.variables)

        def compute(job: Job, factor: Factorization) -> Labelled:
            dtype = sigma.dtype
            if _any_complex(rows.array, center):
                dtype = np.result_type(dtype, np.complex64)
            x, result = rows.result(
                job, sigma.d, dtype, sigma.labels or (center.rows if center else None)
            )
            values = values_of(center)
            factor.root.color(job, rows.admitted(job), x, None if values is None else Plus(values))
            return result

        request = sigma.request("correlate", rows.n, {"z": rows.array, "mean": center})
        return self._deliver(request, compute)

    @public_call
    def whiten(
        self,
        x: MatrixLike,
        out: Out = None,
        *,
        mean: MatrixLike = None,
        **options: Unpack[RunOptions],
    ) -> Any:
        """The z of which x is `correlate(z, mean=mean)`, for one row or many."""
        sigma = self._sigma
        rows = Rows.of(x, "x", sigma.d, sigma.labels)
        center = sigma.center(mean, rows.variables)

        def compute(job: Job, factor: Factorization) -> Labelled:
            values = values_of(center)
            dtype = double(factor.root, rows.array.source, values)
            z, result = rows.result(
                job, factor.rank, dtype, sigma.labels, variables=factor.root.triangular
            )
            whitening.whiten(job, factor, rows.admitted(job), values, z)
            return result

        request = sigma.request("whiten", rows.n, {"x": rows.array, "mean": center})
        return self._deliver(request, compute)

    def _distances(self, name: str, x: MatrixLike, out: Out, mean: MatrixLike) -> Any:
        sigma = self._sigma
        rows = Rows.of(x, "x", sigma.d, sigma.labels)
        center = sigma.center(mean, rows.variables)
        if sigma.dtype.kind == "f" and _any_complex(rows.array, center):
            raise InputError(
                f"the data is complex, but the covariance is real, so {name} has no meaning."
            )

        def compute(job: Job, factor: Factorization) -> Labelled:
            if name == "logpdf":
                advice.need_full_rank(factor, "has no density")
            grid = column_of(Grid.table(rows.n, sigma.d, job.tile))
            values = job.result(grid, np.dtype(np.float64), vector=True)
            source, density = rows.admitted(job), name == "logpdf"
            whitening.distances(job, factor, source, values_of(center), values, density=density)
            return Labelled(values, rows=rows.array.rows, ndim=1, dims=("sample", ""))

        request = sigma.request(name, rows.n, {"x": rows.array, "mean": center}, returns=rows.n)
        values = self._deliver(request, compute)
        return float(values[0]) if rows.array.ndim == 1 and out is None else values

    @public_call
    def mahalanobis(
        self,
        x: MatrixLike,
        out: Out = None,
        *,
        mean: MatrixLike = None,
        **options: Unpack[RunOptions],
    ) -> Any:
        """Each row's distance from the mean (not its square). A vector gives a scalar."""
        return self._distances("mahalanobis", x, out, mean)

    @public_call
    def logpdf(
        self,
        x: MatrixLike,
        out: Out = None,
        *,
        mean: MatrixLike = None,
        **options: Unpack[RunOptions],
    ) -> Any:
        """Each row's log density under N(mean, Σ). A vector gives a scalar."""
        return self._distances("logpdf", x, out, mean)

    def _solve(
        self,
        name: str,
        b: MatrixLike,
        method: Callable[[Job, Root, Source, Target], None],
        **settings: Any,
    ) -> Any:
        sigma = self._sigma
        rows = Rows.of(b, "b", sigma.d, sigma.labels, columns=True)

        def compute(job: Job, factor: Factorization) -> Labelled:
            advice.need_full_rank(factor, "has no inverse")
            x, result = rows.result(
                job, sigma.d, double(factor.root, rows.array.source), sigma.labels
            )
            method(job, factor.root, rows.admitted(job), x)
            return result

        request = sigma.request(name, rows.n, {"b": rows.array}, **settings)
        return self._deliver(request, compute)

    @public_call
    def solve(self, b: MatrixLike, out: Out = None, **options: Unpack[RunOptions]) -> Any:
        """Σ⁻¹b, for a vector or d × k columns."""
        return self._solve("solve", b, lambda job, root, b, x: root.solve(job, b, x))

    @public_call
    def solve_triangular(
        self,
        b: MatrixLike,
        out: Out = None,
        *,
        transpose: bool = False,
        **options: Unpack[RunOptions],
    ) -> Any:
        """L⁻¹b, or L⁻ᵀb with `transpose`, for a vector or d × k columns."""
        method = partial(whitening.substitute, transpose=transpose)
        return self._solve("solve_triangular", b, method, transpose=switch("transpose", transpose))

    @public_call
    def inverse(self, out: Out = None, **options: Unpack[RunOptions]) -> Any:
        """Σ⁻¹. To apply it, `solve` is faster and more accurate."""
        sigma = self._sigma

        def compute(job: Job, factor: Factorization) -> Labelled:
            advice.need_full_rank(factor, "has no inverse")
            result = job.result(Grid.square(sigma.d, job.tile), double(factor.root))
            factor.root.inverse(job, result)
            return Labelled(result, rows=sigma.labels, cols=sigma.labels, dims=SQUARE)

        return self._deliver(sigma.request("inverse", returns=sigma.d**2), compute)


def _any_complex(*arrays: Labelled | None) -> bool:
    return any(array.source.dtype.kind == "c" for array in arrays if array)
