"""The commands that make a factor, draw from it, and apply it to data."""

from typing import Any

import click

import blockmvn as bm
from blockmvn.cli import flags
from blockmvn.cli.command import Arguments, Report, command, written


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
def factor(args: Arguments) -> Report:
    """Store the Cholesky factor of a covariance."""
    settings = args.given(*flags.FACTORING)
    if args.extend and settings:
        raise click.UsageError(
            f"--extend keeps the factor's settings, so leave out --{next(iter(settings))}."
        )
    factorize = bm.open_factor(args.extend).extend if args.extend else bm.cholesky
    result = factorize(args.matrix_or_kernel(args.sigma), args.out, **settings, **args.run)
    return written(result.lower, args.out, d=result.lower.shape[0], logdet=result.logdet)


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
def simulate(args: Arguments) -> Report:
    """Draw samples from a covariance or a stored factor."""
    settings = args.given("mean", "seed", "start", "factor", "df", *flags.FACTORING)
    settings["margins"] = args.distributions()
    samples = bm.simulate(
        args.matrix_or_kernel(args.sigma), args.n, args.out, **settings, **args.run
    )
    return written(samples, args.out)


@click.command(epilog="Example: blockmvn plan sigma.zarr -n 1000 --memory 512MiB")
@flags.sigma
@click.option("-n", "--n", "n", type=int, help="How many samples. Default: only the factor.")
@click.option("--dtype", type=click.Choice(["float64", "float32"]), help="The factor's precision.")
@flags.kernel
@flags.columns
@flags.reading
@flags.running
@command
def plan(args: Arguments) -> Report:
    """Show what a run would need, without computing."""
    from blockmvn.api import commands

    return commands.plan(args.matrix_or_kernel(args.sigma), args.n, args.dtype, **args.run)


_data = flags.together(
    flags.sigma, click.argument("data", type=flags.PATH), flags.out("the result"), flags.columns
)
_common = flags.together(flags.factoring, flags.reading, flags.running, command)


def _apply(args: Arguments, method: str, **settings: Any) -> Report:
    from blockmvn.api.commands import operations_on

    sigma = args.matrix(args.sigma, main=not args.given("data"))
    data = [args.table(args.data, table=True)] if args.given("data") else []
    operations = operations_on(sigma, **args.given(*flags.FACTORING))
    settings |= args.given("mean")
    return written(getattr(operations, method)(*data, args.out, **settings, **args.run), args.out)


@click.command(epilog="Example: blockmvn solve factor.zarr b.npy -o x.zarr")
@_data
@click.option("--triangular", is_flag=True, help="Solve with L instead of Σ.")
@click.option("--transpose", is_flag=True, help="Solve with Lᵀ instead of Σ.")
@_common
def solve(args: Arguments) -> Report:
    """Solve Σ x = b for each column b of DATA."""
    if args.triangular or args.transpose:
        return _apply(args, "solve_triangular", transpose=args.transpose)
    return _apply(args, "solve")


@click.command(epilog="Example: blockmvn inverse factor.zarr -o precision.zarr")
@flags.sigma
@flags.out("the inverse")
@_common
def inverse(args: Arguments) -> Report:
    """Write Σ⁻¹."""
    return _apply(args, "inverse")


def _on_rows(method: str, summary: str) -> click.Command:
    def run(args: Arguments) -> Report:
        return _apply(args, method)

    epilog = f"Example: blockmvn {method} factor.zarr data.npy -o result.zarr"
    return click.command(method, help=summary, epilog=epilog)(_data(flags.mean(_common(run))))


correlate = _on_rows("correlate", "Give the uncorrelated rows of DATA the covariance Σ.")
whiten = _on_rows("whiten", "Uncorrelate the rows of DATA.")
logpdf = _on_rows("logpdf", "The log density of each row of DATA.")
mahalanobis = _on_rows("mahalanobis", "The distance of each row of DATA from the mean.")
