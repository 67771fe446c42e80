"""The `blockmvn` command."""

import os
import signal
import sys
from typing import Any

import click

from blockmvn import __version__
from blockmvn.cli import analysis, config, factoring, files

_EXAMPLES = """\b
Examples:
  blockmvn generate toeplitz 20000 -o sigma.zarr
  blockmvn plan sigma.zarr -n 1000 --memory 512MiB
  blockmvn simulate sigma.zarr -n 1000 -o samples.zarr --seed 1 --memory 512MiB
  blockmvn run configs/demo.toml

Exit status: 0 done, 1 refused or failed, 2 wrong call, 130 interrupted.
"""


@click.group(epilog=_EXAMPLES, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="blockmvn")
def cli() -> None:
    """Factor and sample covariance matrices too big for memory."""


for module in (analysis, config, factoring, files):
    for member in vars(module).values():
        if isinstance(member, click.Command) and member not in files.generate.commands.values():
            cli.add_command(member)


def _interrupt(*_: Any) -> None:
    raise KeyboardInterrupt


def main() -> None:
    signal.signal(signal.SIGTERM, _interrupt)  # how a batch system pre-empts a job
    try:
        status = cli.main(prog_name="blockmvn", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        status = error.exit_code
    except (click.Abort, KeyboardInterrupt):
        click.echo("interrupted. The same command resumes.", err=True)
        status = 130
    sys.exit(status if isinstance(status, int) else os.EX_OK)
