"""The commands that apply a factor to data. Each takes a covariance or a stored factor."""

from typing import Any

import click

from blockmvn.cli import flags
from blockmvn.cli.call import Call, Report, command, written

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
