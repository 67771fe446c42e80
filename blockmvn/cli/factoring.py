"""The commands that make a factor, draw from it, and apply it to data."""

from typing import Any

import click

import blockmvn as bm
from blockmvn.cli import flags
from blockmvn.cli.call import Call, Report, command, written


@click.command(epilog="Example: blockmvn factor sigma.zarr -o factor.zarr --memory 512MiB")
@flags.sigma
@flags.out("the factor")
@flags.factoring
@click.option(
    "--extend", type=flags.PATH, help="A stored factor of SIGMA's leading block, to add to."
)
@flags.kernel
@flags.columns
@flags.reading
@flags.running
@command
def factor(call: Call) -> Report:
    """Store the Cholesky factor of a covariance."""
    settings = call.given(*flags.FACTORING)
    if call.extend and settings:
        raise click.UsageError(
            f"--extend keeps the factor's settings, so leave out --{next(iter(settings))}."
        )
    factorize = bm.open_factor(call.extend).extend if call.extend else bm.cholesky
    result = factorize(call.matrix_or_kernel(call.sigma), call.out, **settings, **call.run)
    return written(result.lower, call.out, d=result.lower.shape[0], logdet=result.logdet)


@click.command(epilog="Example: blockmvn simulate sigma.zarr -n 1000 -o samples.zarr --seed 1")
@flags.sigma
@click.option("-n", "--n", "n", type=int, required=True, help="How many samples.")
@flags.out("the samples, one a row")
@flags.mean
@flags.seed
@flags.shaping
@click.option("--start", type=int, help="The first row of the seed's endless sample. Default: 0.")
@click.option("--factor", type=flags.PATH, help="Keep the factor here.")
@flags.factoring
@flags.kernel
@flags.columns
@flags.reading
@flags.running
@command
def simulate(call: Call) -> Report:
    """Draw samples from a covariance or a stored factor."""
    settings = call.given("mean", "seed", "start", "factor", "df", *flags.FACTORING)
    settings["margins"] = call.distributions()
    samples = bm.simulate(
        call.matrix_or_kernel(call.sigma), call.n, call.out, **settings, **call.run
    )
    return written(samples, call.out)


@click.command(epilog="Example: blockmvn plan sigma.zarr -n 1000 --memory 512MiB")
@flags.sigma
@click.option("-n", "--n", "n", type=int, help="How many samples. Default: only the factor.")
@click.option("--dtype", type=click.Choice(["float64", "float32"]), help="The factor's precision.")
@flags.kernel
@flags.columns
@flags.reading
@flags.running
@command
def plan(call: Call) -> Report:
    """Show what a run would need, without computing."""
    from blockmvn.api import commands

    return commands.plan(call.matrix_or_kernel(call.sigma), call.n, call.dtype, **call.run)


_data = flags.together(
    flags.sigma, click.argument("data", type=flags.PATH), flags.out("the result"), flags.columns
)
_common = flags.together(flags.factoring, flags.reading, flags.running, command)


def _apply(call: Call, method: str, **settings: Any) -> Report:
    from blockmvn.api.commands import operations_on

    sigma = call.matrix(call.sigma, main=not call.given("data"))
    data = [call.table(call.data, table=True)] if call.given("data") else []
    operations = operations_on(sigma, **call.given(*flags.FACTORING))
    settings |= call.given("mean")
    return written(getattr(operations, method)(*data, call.out, **settings, **call.run), call.out)


@click.command(epilog="Example: blockmvn solve factor.zarr b.npy -o x.zarr")
@_data
@click.option("--triangular", is_flag=True, help="Solve with L instead of Σ.")
@click.option("--transpose", is_flag=True, help="Solve with Lᵀ instead of Σ.")
@_common
def solve(call: Call) -> Report:
    """Solve Σ x = b for each column b of DATA."""
    if call.triangular or call.transpose:
        return _apply(call, "solve_triangular", transpose=call.transpose)
    return _apply(call, "solve")


@click.command(epilog="Example: blockmvn inverse factor.zarr -o precision.zarr")
@flags.sigma
@flags.out("the inverse")
@_common
def inverse(call: Call) -> Report:
    """Write Σ⁻¹."""
    return _apply(call, "inverse")


def _on_rows(method: str, summary: str) -> click.Command:
    def run(call: Call) -> Report:
        return _apply(call, method)

    epilog = f"Example: blockmvn {method} factor.zarr data.npy -o result.zarr"
    return click.command(method, help=summary, epilog=epilog)(_data(flags.mean(_common(run))))


correlate = _on_rows("correlate", "Give the uncorrelated rows of DATA the covariance Σ.")
whiten = _on_rows("whiten", "Uncorrelate the rows of DATA.")
logpdf = _on_rows("logpdf", "The log density of each row of DATA.")
mahalanobis = _on_rows("mahalanobis", "The distance of each row of DATA from the mean.")
