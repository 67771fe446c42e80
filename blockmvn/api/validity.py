"""Explaining and repairing matrices that are not positive definite."""

from dataclasses import dataclass
from typing import Any, Unpack

from blockmvn import messages
from blockmvn.api.matrix import returned
from blockmvn.calls.call import current_call, public_call
from blockmvn.calls.sigma import Unfactored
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
    unfactored = Unfactored(sigma)
    return current_call().compute(
        unfactored.request("diagnose"),
        lambda job: diagnosis.diagnose(job, validated(job, unfactored.matrix)),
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
    unfactored = Unfactored(sigma)
    method = one_of("method", method, ("nearest", "shrink"))
    floor = FLOOR
    if min_eigenvalue is not None:
        floor = number("min_eigenvalue", min_eigenvalue, zero=True, below=1)
    d, labels = unfactored.d, unfactored.labels

    def checked(job: Job) -> Covariance:
        return repairing.without_noise(job, validated(job, unfactored.matrix))

    def work(job: Job) -> Result:
        target = job.result(Grid.square(d, job.tile), double(unfactored.matrix.source))
        if method == "nearest":
            real(unfactored.matrix, 'method="nearest", unlike "shrink",')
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
            messages.log.info(f"{unfactored.matrix.name} needed no repair")
        if unfactored.mean is not None and job.export:
            messages.warn(
                f"{out} has no place for the mean that came with {unfactored.matrix.name}. "
                "Write to .zarr, or pass `mean` when you draw."
            )
        facts = {
            "method": method,
            "min_eigenvalue": floor,
            "distance": found.distance,
            "alpha": found.alpha,
        }
        data = Labelled(target, rows=labels, cols=labels, dims=SQUARE, notes=facts)
        return Result("repair", with_mean(job, {"data": data}, unfactored.mean), facts)

    request = unfactored.request("repair", returns=d * d, method=method, min_eigenvalue=floor)
    array = current_call().perform(request, work).arrays["data"]
    return Repair(returned(array), array.notes["distance"], array.notes["alpha"])
