"""The commands for data that is not normal."""

import click

import blockmvn as bm
from blockmvn.cli import flags
from blockmvn.cli.call import Call, Report, command, written


@click.command(
    "latent-correlation",
    epilog="\b\nExample:\n  blockmvn latent-correlation target.csv --margins "
    "'bernoulli(p=p.csv)' -o latent.zarr",
)
@click.argument("target", type=flags.PATH)
@flags.out("the latent correlation")
@flags.shaping
@click.option(
    "--kind",
    type=click.Choice(["pearson", "spearman", "kendall"]),
    help="Of the target. Default: pearson.",
)
@flags.reading
@flags.running
@command
def latent_correlation(call: Call) -> Report:
    """The correlation to simulate from, to get TARGET after the margins."""
    if (margins := call.distributions()) is None:
        raise click.UsageError("Missing option '--margins'.")
    return written(
        bm.latent_correlation(
            call.matrix(call.target), margins, call.out, **call.given("kind", "df"), **call.run
        ),
        call.out,
    )


@click.command(
    "iman-conover", epilog="Example: blockmvn iman-conover design.csv target.csv -o reordered.csv"
)
@click.argument("data", type=flags.PATH)
@click.argument("correlation", type=flags.PATH)
@flags.out("the reordered table")
@flags.columns
@flags.seed
@flags.reading
@flags.running
@command
def iman_conover(call: Call) -> Report:
    """Reorder the columns of DATA to a rank CORRELATION."""
    correlation = call.matrix(call.correlation, main=False)
    table = call.table(call.data, table=True)
    result = bm.iman_conover(table, correlation, call.out, seed=call.seed, **call.run)
    return written(result, call.out)
