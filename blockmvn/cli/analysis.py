"""The commands that derive one matrix from another: blocks, repairs and dependence."""

import os
from typing import Any

import click

import blockmvn as bm
from blockmvn.cli import flags
from blockmvn.cli.call import Call, Report, command, written


@click.command(epilog="Example: blockmvn schur sigma.zarr --leading 10000 -o schur.zarr")
@flags.sigma
@click.option("--leading", type=int, required=True, help="How many variables the block A has.")
@click.option("--ldl", is_flag=True, help="Write the multiplier and A as well.")
@flags.out("the Schur complement")
@flags.reading
@flags.running
@command
def schur(call: Call) -> Report:
    """The Schur complement C - Bᵀ A⁻¹ B of Σ = [A B; Bᵀ C]."""
    arguments = call.matrix(call.sigma), call.leading, call.out
    result = (
        bm.block_ldl(*arguments, **call.run).schur if call.ldl else bm.schur(*arguments, **call.run)
    )
    return written(result, call.out)


def _values(call: Call) -> Any:
    """A file, or numbers separated by commas."""
    if isinstance(call["values"], str) and not os.path.exists(call["values"]):
        try:
            return [float(item) for item in call["values"].split(",")]
        except ValueError:
            pass
    picks = call.value_column and not isinstance(call["values"], bm.Matrix)
    return bm.open(call["values"], columns=call.value_column) if picks else call["values"]


@click.command(
    epilog="\b\nExamples:\n"
    "  blockmvn condition sigma.zarr --given 0:155 --values zinc.npy -o kriged.zarr\n"
    "  blockmvn condition sigma.zarr --given 0,3 --values 1.5,-2 -n 100 -o samples.zarr"
)
@flags.sigma
@click.option(
    "--given", type=flags.Names(), required=True, help="Labels, or positions such as 3 or 0:155."
)
@click.option(
    "--values", type=flags.PathOrNumber(), required=True, help="A file, or numbers with commas."
)
@click.option("--value-column", help="The column of the --values file, if it has several.")
@flags.mean
@flags.out("the result: by default the columns mean and variance")
@click.option("-n", "--n", "n", type=int, help="Write this many conditional samples.")
@flags.seed
@click.option("--covariance", is_flag=True, help="Write the conditional covariance.")
@flags.kernel
@flags.columns
@flags.reading
@flags.running
@command
def condition(call: Call) -> Report:
    """The distribution of the other variables, given the values of some."""
    from blockmvn.api.commands import deferred, mean_and_variance

    if call.covariance and call.n is not None:
        raise click.UsageError("Choose either -n or --covariance.")
    given = deferred(
        call.matrix_or_kernel(call.sigma), call["given"], _values(call), mean=call.mean, **call.run
    )
    if call.n is not None:
        return written(given.sample(call.n, call.out, seed=call.seed, **call.run), call.out)
    if call.covariance:
        return written(given.covariance(call.out, **call.run), call.out)
    return written(mean_and_variance(given, call.out), call.out)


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
