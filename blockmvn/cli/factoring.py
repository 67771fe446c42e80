"""The commands that factor and sample."""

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
