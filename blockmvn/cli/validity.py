"""The commands for matrices that are not positive definite."""

import click

import blockmvn as bm
from blockmvn.cli import flags
from blockmvn.cli.call import Call, Report, command, written


@click.command(epilog="Example: blockmvn diagnose correlations.csv")
@flags.sigma
@flags.reading
@flags.running
@command
def diagnose(call: Call) -> Report:
    """Say whether a matrix is a valid covariance, and which variables are at fault."""
    return vars(bm.diagnose(call.matrix(call.sigma), **call.run))


@click.command(epilog="Example: blockmvn repair correlations.xlsx -o repaired.csv")
@flags.sigma
@flags.out("the repaired matrix")
@click.option(
    "--method",
    type=click.Choice(["nearest", "shrink"]),
    help="Default: nearest, which works in memory.",
)
@click.option("--min-eigenvalue", type=float, help="On the correlation scale. Default: 1e-8.")
@flags.reading
@flags.running
@command
def repair(call: Call) -> Report:
    """Write a positive definite matrix close to SIGMA, with the same variances."""
    settings = call.given("method", "min_eigenvalue")
    return written(
        bm.repair(call.matrix(call.sigma), call.out, **settings, **call.run).matrix, call.out
    )
