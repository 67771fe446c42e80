"""Explaining and repairing matrices that are not positive definite."""

from dataclasses import dataclass
from typing import Any, Unpack

from blockmvn import messages
from blockmvn.api.matrix import returned
from blockmvn.calls.call import current_call, public_call
from blockmvn.calls.sigma import Recipe
from blockmvn.calls.stored_factor import with_mean
from blockmvn.engine.job import Job
from blockmvn.engine.options import RunOptions
from blockmvn.inputs.arrays import MatrixLike, number, one_of, real
from blockmvn.matrices.validation import Covariance, validated
from blockmvn.stats import diagnosis, nearest, repairing
from blockmvn.stats.diagnosis import Diagnosis
from blockmvn.storage.locations import Location
from blockmvn.storage.result import Result
from blockmvn.tiles.arithmetic import double
from blockmvn.tiles.grid import Grid
from blockmvn.tiles.labelled import SQUARE, Labelled
from blockmvn.tiles.step import Step
from blockmvn.tiles.views import Mirrored

FLOOR = 1e-8


@public_call
def diagnose(sigma: MatrixLike, **options: Unpack[RunOptions]) -> Diagnosis:
    """Whether a symmetric matrix is a valid covariance, and which variables are at fault."""
    recipe = Recipe(sigma)
    return current_call().compute(
        recipe.request("diagnose"),
        lambda job: diagnosis.diagnose(job, validated(job, recipe.sigma)),
    )


@dataclass(frozen=True)
class Repair:
    matrix: Any
    distance: float
    """From the input, in the Frobenius norm on the correlation scale."""
    alpha: float | None
    """For "shrink", the step toward the diagonal."""


@public_call
def repair(
    sigma: MatrixLike,
    out: Location | None = None,
    *,
    method: str = "nearest",
    min_eigenvalue: float | None = None,
    **options: Unpack[RunOptions],
) -> Repair:
    """A positive definite matrix with the same variances, close to `sigma`.

    "nearest" is the closest on the correlation scale, and works in memory. "shrink" gives
    (1 − α) Σ + α diag Σ with the least α, at any size. No eigenvalue of the correlations is left
    below `min_eigenvalue`, by default 1e-8.
    """
    recipe = Recipe(sigma)
    method = one_of("method", method, ("nearest", "shrink"))
    floor = FLOOR
    if min_eigenvalue is not None:
        floor = number("min_eigenvalue", min_eigenvalue, zero=True, below=1)
    d, labels = recipe.d, recipe.labels

    def checked(job: Job) -> Covariance:
        return repairing.without_noise(job, validated(job, recipe.sigma))

    def work(job: Job) -> Result:
        target = job.result(Grid.square(d, job.tile), double(recipe.sigma.source))
        if method == "nearest":
            real(recipe.sigma, 'method="nearest", unlike "shrink",')
            job.reserve(
                nearest.COPIES * 8 * d * d,
                "the nearest matrix, which is found in memory,",
                'Use method="shrink"',
            )
            found = repairing.to_nearest(checked(job), floor, job.options.progress)
        else:
            found = repairing.shrink(job, checked(job), floor)
        job.run(
            Step(
                "write",
                target.grid,
                target.dtype,
                out=Mirrored(target),
                start=found.source,
                lower=True,
            )
        )
        if not found.distance:
            messages.log.info(f"{recipe.sigma.name} needed no repair")
        if recipe.mean is not None and job.export:
            messages.warn(
                f"{out} has no place for the mean that came with {recipe.sigma.name}. Write to "
                ".zarr, or pass `mean` when you draw."
            )
        facts = {
            "method": method,
            "min_eigenvalue": floor,
            "distance": found.distance,
            "alpha": found.alpha,
        }
        data = Labelled(target, rows=labels, cols=labels, dims=SQUARE, notes=facts)
        return Result("repair", with_mean(job, {"data": data}, recipe.mean), facts)

    request = recipe.request("repair", returns=d * d, method=method, min_eigenvalue=floor)
    array = current_call().perform(request, work).arrays["data"]
    return Repair(returned(array), array.notes["distance"], array.notes["alpha"])
