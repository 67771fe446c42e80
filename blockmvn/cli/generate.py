"""`blockmvn generate`: write a covariance from a formula."""

import click

import blockmvn as bm
from blockmvn.cli import flags
from blockmvn.cli.call import Call, Report, command, written


@click.group()
def generate() -> None:
    """Write a Toeplitz or kernel covariance."""


@generate.command(epilog="Example: blockmvn generate toeplitz 20000 -o sigma.zarr")
@click.argument("d", type=int)
@flags.out("the matrix")
@flags.running
@command
def toeplitz(call: Call) -> Report:
    """The D × D test matrix whose first row is D, D-1, ..., 1."""
    from blockmvn.api.commands import countdown

    return written(bm.toeplitz(countdown(call.d)).save(call.out, **call.run), call.out)


@generate.command(
    epilog="\b\nExample:\n  blockmvn generate kernel points.csv --columns x,y "
    "--model exponential --range 0.5 -o sigma.zarr"
)
@click.argument("points", type=flags.PATH)
@flags.columns
@flags.table
@flags.kernel
@flags.out("the matrix")
@flags.running
@command
def kernel(call: Call) -> Report:
    """The covariance of POINTS, one a row, as a function of their distance."""
    if call.model is None:
        raise click.UsageError("Missing option '--model'.")
    return written(call.matrix_or_kernel(call.points).save(call.out, **call.run), call.out)
