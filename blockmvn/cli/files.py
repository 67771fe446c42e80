"""The commands about files."""

import click

from blockmvn.cli import flags
from blockmvn.cli.call import Call, Report, command


@click.command(epilog="Example: blockmvn info samples.zarr")
@click.argument("path", type=flags.PATH)
@flags.reading
@flags.as_json
@command
def info(call: Call) -> Report:
    """Show what a file or a result holds, and how it is understood."""
    from blockmvn.api.inspection import describe

    return describe(call.matrix(call.path))
