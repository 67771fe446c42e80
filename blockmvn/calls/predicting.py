"""Predictions from a model, as calls see them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.calls.given import Given
from blockmvn.engine.job import Job
from blockmvn.errors import InputError, NotPositiveDefiniteError
from blockmvn.factors import advice
from blockmvn.inputs.alignment import within
from blockmvn.inputs.arrays import MatrixLike
from blockmvn.inputs.covariates import columns_of
from blockmvn.inputs.lattices import lattice_of
from blockmvn.inputs.points import coordinates_of, labels_of_points, places_like, places_of
from blockmvn.inputs.problem import Problem
from blockmvn.matrices import spatial
from blockmvn.matrices.joint import Joint
from blockmvn.stats.fitting import joining, prediction
from blockmvn.stats.fitting.blockwise import Blockwise
from blockmvn.stats.fitting.model import Values
from blockmvn.stats.fitting.prediction import Predicted, Targets
from blockmvn.stats.sampling import Sampler
from blockmvn.tiles.arithmetic import double
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import SQUARE, Labelled
from blockmvn.tiles.source import Points, Portable, Source

_FAR = 10


class Prediction(Given):
    """Of the variables that follow the observations in `joint`."""

    def __init__(
        self,
        problem: Problem,
        values: Values,
        neighbors: int | None,
        joint: Source,
        targets: Targets,
        paths: tuple[str, ...] = (),
        term: Labelled | None = None,
        **known: Any,
    ) -> None:
        """`term` is the stored matrix whose effects those variables are."""
        self.problem, self.values, self.targets, self.term = problem, values, targets, term
        own = (path for term in problem.terms.values() for path in term.paths)
        sigma = Labelled(joint, "the model", dims=SQUARE, other_paths=(*own, *paths))
        table = Portable(np.vstack([targets.basis, targets.twins]))
        places = Labelled(table, "the places", cols=known.get("labels") or None)
        super().__init__(
            d=len(targets.twins),
            dtype=double(),
            inputs={"sigma": sigma, "y": problem.inputs()["y"], "places": places},
            settings={"mean": targets.offset, "neighbors": neighbors},
            span=joint.shape[0],
            # Exact work is in tiles of the observations, however many the places are.
            tile=None if neighbors else _tile(len(problem.y), joint.shape[0]),
            banded=bool(neighbors),
            sigma=sigma,
            rest=np.arange(len(targets.twins)),
            neighbors=neighbors,
            places=places_of(known["where"]),
            **known,
        )

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        """A sum of terms can be definite where one of them is not."""
        try:
            yield
        except NotPositiveDefiniteError as error:
            if not self.term:
                raise
            raise NotPositiveDefiniteError(
                f"{self.term.name} is not positive semidefinite, so its effects have no valid "
                "variances. Pass it through `repair`, and fit again.",
                0,
            ) from error

    def _trend(self, job: Job) -> tuple[Array, Array]:
        data = self.problem.data()
        if not len(data.basis):
            return np.zeros(0), np.zeros((0, 0))
        with job.scoped():
            likelihood = Blockwise(job, self.problem.model, data, self.values, self.neighbors or 0)
            if not (point := likelihood.at(self.values, data.basis @ data.y)):
                raise prediction.singular(None)
        return point.beta, point.spread

    def _condition(self, job: Job) -> Predicted:
        with self._blaming(), advice.suggesting_neighbors(self.sigma.source, not self.neighbors):
            joint, data = spatial.checked(job, self.sigma), self.problem.data()
            trend = self._trend(job) if self.neighbors else None
            return prediction.predict(job, joint, data, self.targets, self.method(job), trend)

    def sampler(self, job: Job) -> Sampler:
        with self._blaming():
            sampler = super().sampler(job)
        assert isinstance(self.found, Predicted)
        return self.found.completed(sampler)


def _tile(n: int, d: int) -> int | None:
    return None if d <= 2 * n or d < 4000 else 4 * -(-min(max(n // 8, 512), 1000) // 4)


def _need_sites(problem: Problem) -> None:
    model = problem.model
    if not model.is_spatial:
        raise InputError(
            "only kernels, and diagonals beside them, have values at new places. For the variables "
            "of another matrix use `Fit.effects`, or `condition`."
        )
    first, *others = (joining.sites_of(kernel) for _, kernel in model.kernels)
    if not all(np.array_equal(first, other) for other in others):
        raise InputError(
            "the kernels have different points or metrics, so one table cannot say where the "
            "places are. Use `Fit.effects` with kernels that include them, or `condition`."
        )
    if not isinstance(problem.mean, float):
        raise InputError(
            "`mean` differs between the sites, and is not known at the places. Subtract it from "
            "the values and pass mean=0, or make it a covariate."
        )


def _warn_if_far(sites: Points, places: Array, name: str) -> None:
    known = sites.coordinates[sites.rows]
    low, high = known.min(axis=0), known.max(axis=0)
    gaps = np.maximum(low - places.max(axis=0), places.min(axis=0) - high)
    if len(known) > 10 and not sites.on_sphere and gaps.max() > _FAR * (high - low).max() > 0:
        messages.warn(
            f"all of {name} lie more than {_FAR} times the extent of the sites away from them. "
            "Check that both have the same units and origin."
        )


def at_places(
    problem: Problem,
    values: Values,
    neighbors: int | None,
    places: MatrixLike,
    covariates: MatrixLike,
    smooth: bool,
    called: str,
) -> Prediction:
    """`called` is the argument that has the places' `covariates`."""
    _need_sites(problem)
    kernel = problem.model.kernels[0][1]
    table = places_like(places, kernel)
    coordinates, lattice = coordinates_of(table, kernel.model.metric), lattice_of(table)
    labels, count, paths = labels_of_points(table), len(coordinates), table.paths
    _warn_if_far(kernel.points, coordinates, table.name)
    columns = None if covariates is None else columns_of(covariates, called, lattice)
    if columns is not None:
        paths += columns.paths
        columns = columns.take(
            within(labels, count, columns.rows, len(columns), table.name, columns.name)
        )
    basis = problem.in_basis(problem.design.matrix(columns, count, called))
    joint, twins = joining.with_places(problem.model, values, coordinates, smooth)
    # As the user gave them: longitudes do not come back from the sphere with their own turn.
    own = table.source.block().astype(np.float64) if kernel.points.on_sphere else coordinates
    every = np.arange(count)
    where = Points(own, every, every, lattice, kernel.points.names or table.cols)
    targets = Targets(basis, float(problem.mean), twins)
    known = {"labels": labels, "where": where, "lattice": None if labels else lattice}
    return Prediction(problem, values, neighbors, joint, targets, paths, None, **known)


def of_term(problem: Problem, values: Values, neighbors: int | None, name: str) -> Prediction:
    if not (isinstance(name, str) and name and name in problem.terms):
        names = [key for key in problem.terms if key]
        has = f"Its terms are {messages.listing(names)}" if names else "Use `predict` for a kernel"
        raise InputError(f"this fit has no term {messages.quote(name)}. {has}.")
    whole, array = problem.whole(name), problem.terms[name]
    if neighbors and not whole.kernel:
        raise InputError(f"with `neighbors` only a kernel has effects, and {name} is none.")
    if neighbors:
        joint = joining.with_term(problem.model, values, whole)
    else:
        own = whole.at(values, nugget=False)
        joint = Joint(problem.model.at(values), own, problem.observed[name])
    count = array.shape[0]
    targets = Targets(np.zeros((len(problem.x), count)), 0.0, np.full(count, -1))
    known = {"labels": array.labels, "where": array.source.points}
    return Prediction(
        problem, values, neighbors, joint, targets, (), None if whole.kernel else array, **known
    )
