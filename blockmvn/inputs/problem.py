"""The terms, the observations and the covariates of a fit or a prediction, matched and checked."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from blockmvn import messages
from blockmvn.errors import InputError
from blockmvn.formats.labels import PLINK_GAP
from blockmvn.inputs.alignment import within
from blockmvn.inputs.arrays import (
    MatrixLike,
    column_from,
    covariance_from,
    one_of,
    real,
    vector_from,
)
from blockmvn.inputs.covariates import Columns, columns_of
from blockmvn.inputs.design import Design
from blockmvn.inputs.lattices import by_cell, lattice_behind
from blockmvn.inputs.operands import operand
from blockmvn.matrices.algebra import multiple
from blockmvn.matrices.entrywise import Sum
from blockmvn.matrices.kernels import Kernel
from blockmvn.matrices.operand import Operand
from blockmvn.matrices.principal import principal
from blockmvn.stats.fitting.likelihood import Data
from blockmvn.stats.fitting.model import KERNEL_PARAMETERS, Model, Term
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.names import Labels, chosen
from blockmvn.tiles.source import Portable, Source

_COLLINEAR = 1e-9
"""A column of which the others leave a smaller share of its spread is one of their combinations."""


@dataclass(frozen=True)
class Problem:
    """Observations are in the order of the first term's variables."""

    terms: Mapping[str, Labelled]
    """With all their variables."""
    observed: Mapping[str, Array]
    """Where the observations are in each term."""
    y: Array
    x: Array
    """Xᵀ."""
    design: Design
    mean: float | Array
    """What is known of it."""
    labels: Labels | None
    back: Array
    """Puts the observations in the user's order."""
    paths: tuple[str, ...] = ()
    kept: Array | None = None
    """The row of the user's y that each observation is. A stored fit does not know."""

    def whole(self, name: str) -> Term:
        source = self.terms[name].source
        return Term(name, source if isinstance(source, Kernel) else operand(self.terms[name]))

    @cached_property
    def model(self) -> Model:
        parts = (principal(self.whole(name).source, rows) for name, rows in self.observed.items())
        return Model(tuple(map(Term, self.terms, parts)))

    @cached_property
    def _decomposed(self) -> tuple[Array, Array]:
        basis, triangle = np.linalg.qr(self.x.T)
        return np.ascontiguousarray(basis.T), triangle

    def data(self, reml: bool = False) -> Data:
        basis, triangle = self._decomposed
        xdet = 2 * float(np.log(np.abs(triangle.diagonal())).sum())
        return Data(self.y - self.mean, basis, xdet, reml)

    def in_basis(self, x: Array) -> Array:
        """Other rows of X, given as columns."""
        return np.asarray(solve_triangular(self._decomposed[1], x, trans="T")) if len(x) else x

    def of_columns(self, beta: Array) -> Array:
        """From coefficients of the basis to those of X."""
        return np.asarray(solve_triangular(self._decomposed[1], beta)) if len(beta) else beta

    def inputs(self) -> dict[str, Labelled | None]:
        table = Portable(np.vstack([self.y, self.y - self.mean, self.back, self.x]))
        found: dict[str, Labelled | None] = {"y": Labelled(table, "y", other_paths=self.paths)}
        for at, (name, term) in enumerate(self.terms.items()):
            found[f"term {at}"] = term
            found[f"rows {at}"] = Labelled(Portable(self.observed[name]), ndim=1)
        return found

    def refuse_collinear(self) -> None:
        names, sizes = self.design.labels, np.linalg.norm(self.x, axis=1)
        if len(self.y) < len(names):
            raise InputError(
                f"{len(self.y):,} observations are too few for {len(names):,} coefficients."
            )
        triangle = self._decomposed[1]
        spreads = np.sqrt(len(self.y)) * self.x.std(axis=1) if len(names) else sizes
        for at in np.flatnonzero(
            np.abs(triangle.diagonal()) <= _COLLINEAR * spreads + 1e-13 * sizes
        ):
            weights = solve_triangular(triangle[:at, :at], triangle[:at, at]) if at else np.zeros(0)
            others = [
                names[j] for j in np.flatnonzero(np.abs(weights) * sizes[:at] > 1e-6 * sizes[at])
            ]
            what = f"a combination of {messages.listing(others)}" if others else "all zeros"
            raise InputError(
                f"the covariates are collinear: {messages.quote(names[at])} is {what}. Leave it "
                "out."
            )


def _folded(source: Source) -> Source:
    """A multiple of a kernel is a kernel."""
    weight, part = 1.0, source
    if isinstance(source, Sum) and len(source.parts) == 1:
        (weight,), (part,) = source.weights, source.parts
    part = part.base if isinstance(part, Operand) else part
    if not isinstance(part, Kernel) or weight <= 0:
        return source
    model = replace(part.model, sill=weight * part.model.sill, nugget=weight * part.model.nugget)
    return Kernel(part.points, model)


def terms_of(sigma: Any, *, sums: bool = False) -> dict[str, Labelled]:
    """A kernel on its own has no name. With `sums`, the parts of one are taken apart."""
    if isinstance(sigma, Mapping) and not hasattr(sigma, "shape"):
        if not sigma or not all(isinstance(name, str) and name for name in sigma):
            raise InputError("`sigma` needs a term at least, each under a name that is text.")
        given = {
            name: covariance_from(term, f"the term {messages.quote(name)}")
            for name, term in sigma.items()
        }
    else:
        given = {"": covariance_from(sigma)}
    if sums and "" in given and isinstance(source := given[""].source, Sum):
        parts = map(multiple, source.weights, source.parts)
        given = {f"term {at}": replace(given[""], source=part) for at, part in enumerate(parts)}
    terms = {name: replace(real(x, "a fit"), source=_folded(x.source)) for name, x in given.items()}
    for name in terms:
        own, _, parameter = name.rpartition(".")
        if own in terms and parameter in KERNEL_PARAMETERS:
            raise InputError(
                f"the term {messages.quote(name)} is named like a parameter. Rename it."
            )
    if "" in terms and not isinstance(terms[""].source, Kernel):
        raise InputError(
            f"{terms[''].name} is no kernel. Pass a kernel, or name the terms that add up, as in "
            '{"genetic": kinship, "residual": identity(d)}.'
        )
    return terms


def _placed(terms: Mapping[str, Labelled], y: Labelled) -> dict[str, Array]:
    """Where each row of y is in each term. One without labels follows another of its size."""
    count, found = y.shape[0], dict[str, Array]()
    leader = next((term for term in terms.values() if term.labels), next(iter(terms.values())))
    rows = within(y.rows, count, leader.labels, leader.shape[0], y.name, leader.name)
    keys = chosen(leader.labels, rows) or y.rows
    for name, term in terms.items():
        if term is leader or (
            term.shape == leader.shape and term.labels in (None, (), leader.labels)
        ):
            found[name] = rows
        else:
            found[name] = within(keys, count, term.labels, term.shape[0], y.name, term.name)
    return found


def _beside(table: Columns, y: Labelled, keys: Labels | None) -> Columns:
    """The covariates of y's rows, which `keys` name."""
    if len(table) != y.shape[0] and not (keys and table.rows is not None):
        raise InputError(
            f"{table.name} has {len(table):,} rows, but {y.name} has {y.shape[0]:,}. Give a row "
            "for each observation."
        )
    return table.take(within(keys, y.shape[0], table.rows, len(table), y.name, table.name))


def _complete(y: Labelled, values: Array, table: Columns | None, missing: str | None) -> Array:
    """The rows that are kept."""
    gaps = np.vstack([np.isnan(values), *(table.gaps() if table else ())])
    if gaps.any() and missing is None:
        column, row = np.argwhere(gaps)[0].tolist()
        what = f"{table.called(column - 1)} in {table.name}" if column and table else y.name
        where = messages.quote(y.rows[row]) if y.rows else f"row {row} (counted from 0)"
        raise InputError(
            f"{what} has {gaps[column].sum():,} missing, first at {where}. Fill them in, or leave "
            'out such rows (in `fit`, with missing="drop").'
        )
    if gaps.any(axis=0).all():
        raise InputError(f"{y.name} has no row without a gap.")
    return np.flatnonzero(~gaps.any(axis=0))


def problem_from(
    terms: Mapping[str, Labelled],
    y: MatrixLike,
    covariates: MatrixLike,
    mean: MatrixLike,
    missing: str | None,
    name: str = "y",
) -> Problem:
    missing = None if missing is None else one_of("missing", missing, ("drop",))
    first = next(iter(terms.values()))
    lattice = lattice_behind(first)
    array = real(column_from(by_cell(y, lattice), name, first.labels), f"`{name}`")
    values = array.source.block()[:, 0].astype(np.float64)
    if array.warning:
        messages.warn(array.warning)
    elif (
        len(others := values[np.isfinite(values) & (values != PLINK_GAP)]) > 5
        and PLINK_GAP in values
        and abs(others.mean() - PLINK_GAP) > 4 * others.std()
    ):
        messages.warn(
            f"{array.name} has the value -9, far from its others. PLINK means a missing value by "
            "it: if so, write NA."
        )
    if np.isinf(values).any():
        raise InputError(
            f"{array.name} has infinity in row {np.isinf(values).argmax()}. Correct it."
        )
    placed = _placed(terms, array)
    named = next((key for key, term in terms.items() if term.labels), None)
    keys = array.rows if named is None else chosen(terms[named].labels, placed[named])
    table = None if covariates is None else columns_of(covariates, "covariates", lattice)
    paths = (*array.paths, *(table.paths if table else ()))
    table = table and _beside(table, array, keys)
    kept = _complete(array, values, table, missing)
    order = next(iter(placed.values()))[kept].argsort()
    kept, known = kept[order], 0.0 if mean is None else mean
    if not isinstance(known, Real):
        vector = vector_from(by_cell(mean, lattice), "mean", len(values), keys or None)
        known, paths = real(vector, "`mean`").source.block()[kept, 0], (*paths, *vector.paths)
    elif not np.isfinite(known := float(known)):
        raise InputError(f"mean must be finite, not {known}.")
    table = table and table.take(kept)
    design = Design.of(table, intercept=mean is None)
    problem = Problem(
        terms,
        {key: rows[kept] for key, rows in placed.items()},
        values[kept],
        design.matrix(table, len(kept)),
        design,
        known,
        chosen(keys, kept) or None,
        order.argsort(),
        paths,
        kept,
    )
    problem.refuse_collinear()
    return problem


def parameters_from(
    model: Model, estimate: Iterable[str] | str | None
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Those to estimate, and the values of all. Only the sum of several nuggets can be known."""
    given, white = model.given, [term for term in model.terms if term.white]
    if estimate is None:
        best = max(white, key=lambda x: (not x.kernel, given[x.white or ""] > 0), default=None)
        spare = [term.key("nugget") for term in white if term.kernel and term is not best]
        smoothness = [term.key("smoothness") for term, _ in model.kernels]
        estimate = [key for key in given if key not in (*spare, *smoothness)]
        given |= dict.fromkeys(spare, 0.0)
    names = (
        [estimate]
        if isinstance(estimate, str) or not isinstance(estimate, Iterable)
        else list(estimate)
    )
    if unknown := [name for name in names if not isinstance(name, str) or name not in given]:
        raise InputError(
            f"`estimate` has {messages.quote(unknown[0])}, but the parameters are "
            f"{messages.listing(list(given), 20)}."
        )
    if len(alike := [term.white for term in white if term.white in names]) > 1:
        raise InputError(
            f"{messages.listing(alike)} all add the same to every variance, so only their sum can "
            "be estimated. List one of them in `estimate`."
        )
    return tuple(key for key in given if key in names), given


def refuse_too_little(problem: Problem, count: int) -> None:
    """For so many parameters of the covariance."""
    data, p = problem.data(), len(problem.x)
    if len(data.y) <= p + count:
        raise InputError(
            f"{len(data.y):,} observations are too few for {p:,} coefficients and {count} "
            "parameters. Use more, or list fewer in `estimate`."
        )
    if count and not np.ptp(problem.y):
        raise InputError(f"y is constant, at {problem.y[0]:g}, so there is no variance to fit.")
    if (
        count
        and np.abs(data.table(data.basis @ data.y)[-1]).max() <= 1e-13 * np.abs(problem.y).max()
    ):
        raise InputError("the covariates give y exactly, so there is no variance left to fit.")
