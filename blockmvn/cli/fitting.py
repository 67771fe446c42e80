"""The commands that fit a covariance to data, and predict from it."""

import os
from typing import Any

import click

import blockmvn as bm
from blockmvn.cli import flags
from blockmvn.cli.arguments import is_file
from blockmvn.cli.command import Arguments, Report, command
from blockmvn.cli.description import described_grid, is_description

_shared = flags.together(
    click.option("--value-column", help="The column of that file, if it has several."),
    click.option(
        "--covariates", type=flags.FileOrColumns(), help="A file, or columns beside the values."
    ),
    flags.mean,
    flags.neighbors,
)


def _observations(args: Arguments, given: Any, flag: str) -> tuple[Any, str]:
    """And the file that they are in."""
    if is_file(given):
        column = {"columns": args.value_column} if args.value_column else {}
        opened = bm.open(args.opened(given, vector=True, **column))
        if opened.ndim == 2 and min(opened.shape) > 2:
            names = f": {', '.join(opened.labels[:10])}" if opened.labels else ""
            raise bm.BlockMVNError(
                f"{given} has several columns{names}. Pick one with --value-column."
            )
        return opened, given
    if not args.model or args.value_column:
        raise bm.BlockMVNError(f"{flag}: there is no file {given}.")
    if not args.columns:
        raise click.UsageError(f"With {flag} as a column, name the coordinates with --columns.")
    return args.replaced(columns=[given]).table(args.sigma, "name"), args.sigma


def _covariates(args: Arguments, given: Any, table: str) -> Any:
    from blockmvn.api.commands import columns_in

    if given is None:
        return None
    if is_file(given):
        return columns_in(given, None, args.keys(), **args.text(given))
    reading = args.text(table, beside_main=True) | (
        args.given("name") if table == args.sigma else {}
    )
    names = [name.strip() for name in given.split(",")] if isinstance(given, str) else given
    return columns_in(table, list(map(str, names)), args.keys(), **reading)


def _terms(args: Arguments) -> Any:
    from blockmvn.api.commands import is_kernel

    start = 1.0 if args.model and args.range is None else args.range
    sigma = args.replaced(range=start).matrix_or_kernel(args.sigma)
    sigma = bm.open(sigma) if isinstance(sigma, str) else sigma
    if args.model and not is_kernel(sigma):
        raise click.UsageError(
            "With --sd the kernel's parameters cannot be estimated. Leave it out, or describe the "
            "scaled kernel in a TOML file to estimate its weight."
        )
    if is_kernel(sigma) and not args.term:
        return sigma
    terms: dict[str, Any] = {}
    for path, matrix in [
        (args.sigma, sigma),
        *((x, args.replaced(sd=None).matrix(x, main=False)) for x in args.term),
    ]:
        name = os.path.basename(os.path.normpath(path)).partition(".")[0]
        if name in (*terms, "residual"):
            raise click.UsageError(f"Terms are named after their files, and {name} is taken.")
        terms[name] = bm.open(matrix) if isinstance(matrix, str) else matrix
    if any(map(is_kernel, terms.values())):
        return terms
    return terms | {"residual": bm.identity(sigma.labels or len(sigma))}


@command(
    "\b\nExamples:\n"
    "  blockmvn fit sites.csv --columns x,y --model exponential --y zinc -o fit.zarr\n"
    "  blockmvn fit kin.grm.bin --y traits.csv --value-column height --covariates age,sex",
    flags.sigma,
    click.option(
        "--y",
        "y",
        type=flags.PathOrName(),
        required=True,
        help="A file, or a column of the points.",
    ),
    _shared,
    flags.out("the fit. `krige` and `plot` take that of a kernel", required=False),
    click.option(
        "--term", type=flags.PATH, multiple=True, help="A further matrix to add to SIGMA."
    ),
    click.option("--method", type=click.Choice(["reml", "ml"]), help="Default: reml."),
    click.option("--estimate", type=flags.Names(), help="The parameters to estimate."),
    click.option("--missing", type=click.Choice(["drop"]), help="Leave out rows with a gap."),
    flags.matrix_or_kernel,
)
def fit(args: Arguments) -> Report:
    """Estimate a kernel's parameters, or the weights of matrices, by maximum likelihood.

    Values such as --nugget are only a start, unless --estimate leaves them out.
    Several terms are named after their files. Without a kernel, a term `residual` is added.
    """
    if args.model and args.range is None and args.estimate and "range" not in args.estimate:
        raise click.UsageError("Give --range, or list it in --estimate.")
    y, table = _observations(args, args.y, "--y")
    settings = args.given("mean", "method", "estimate", "missing", "neighbors")
    covariates = _covariates(args, args.covariates, table)
    found = args.call(bm.fit, _terms(args), y, covariates=covariates, **settings)
    names = getattr(found.coefficients, "labels", None) or ()
    return {
        "text": str(found),
        **args.given("out"),
        "d": len(found._problem.y),
        **{key: getattr(found, key) for key in ("parameters", "standard_errors")},
        **{
            key: dict(zip(names, getattr(found, key), strict=True))
            for key in ("coefficients", "coefficient_errors")
        },
        **{key: getattr(found, key) for key in ("loglik", "aic", "converged")},
    }


def _places(args: Arguments, stored: Any) -> Any:
    """Their coordinates have the names of the sites', unless --columns says otherwise for a fit."""
    from blockmvn.api.commands import Unopened

    if is_description(args.places):
        return described_grid(args.places)
    reading = args.text(args.places, beside_main=True) | (args.given("columns") if stored else {})
    if "columns" in reading:
        return args.opened(args.places, **reading)
    return Unopened.of(args.places, args.keys(), **reading)


def _prediction(args: Arguments) -> Any:
    from blockmvn.api.commands import as_fit, kriging, predicting

    stored = as_fit(args.sigma)
    places = _places(args, stored)
    there = args.place_covariates
    if stored:
        settled = ("values", "value_column", "mean", "neighbors", "sd", "model", *flags.KERNEL)
        args.refuse([*settled, *flags.MATRIX], f"does not go with a fit, which {args.sigma} is")
        design = stored._problem.design
        there = there or args.covariates or (design.names if design.named else None)
        return predicting(
            stored, places, _covariates(args, there, args.places), args.smooth, **args.run
        )
    if args["values"] is None:
        raise click.UsageError("Missing option '--values'.")
    values, table = _observations(args, args["values"], "--values")
    there = there or (None if is_file(args.covariates) else args.covariates)
    return kriging(
        args.matrix_or_kernel(args.sigma),
        values,
        places,
        covariates=_covariates(args, args.covariates, table),
        place_covariates=_covariates(args, there, args.places),
        **args.given("mean", "smooth", "neighbors"),
        **args.run,
    )


@command(
    "\b\nExamples:\n"
    "  blockmvn krige fit.zarr places.csv -o map.csv\n"
    "  blockmvn krige sites.csv places.csv --columns x,y --values zinc \\\n"
    "      --model spherical --range 900 -o map.csv",
    flags.sigma,
    click.argument("places", type=flags.PATH),
    click.option("--values", type=flags.PathOrName(), help="A file, or a column of the points."),
    _shared,
    click.option(
        "--place-covariates",
        type=flags.FileOrColumns(),
        help="Default: the columns of PLACES with the same names.",
    ),
    flags.out("the result: by default the columns mean and variance, and the coordinates"),
    click.option("--smooth", is_flag=True, help="Take the nugget for measurement error."),
    click.option("-n", "--n", "n", type=int, help="Write this many conditional samples."),
    flags.seed,
    flags.start,
    flags.matrix_or_kernel,
)
def krige(args: Arguments) -> Report:
    """Predict at PLACES, from a stored fit or from values and a kernel."""
    from blockmvn.api.commands import mean_and_variance

    if args.n is None:
        args.refuse(["seed", "start"], "goes with -n")
    found = _prediction(args)
    if args.n is not None:
        return args.write(found.sample, args.n, **args.given("seed", "start"))
    return args.written(mean_and_variance(found, args.out, places=True))
