"""A covariance as a sum of terms, and the names of its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from blockmvn.matrices import algebra
from blockmvn.matrices.factor_model import as_diagonal
from blockmvn.matrices.kernels import Kernel
from blockmvn.matrices.principal import principal
from blockmvn.tiles.grid import Array
from blockmvn.tiles.source import Source

KERNEL_PARAMETERS = ("range", "sill", "nugget", "smoothness", "angle")
Values = Mapping[str, Any]
"""A number for each parameter, or a list of them for several ranges."""


@dataclass(frozen=True)
class Term:
    """A kernel, or any other matrix times a weight."""

    name: str
    """A kernel on its own has none."""
    source: Source

    @property
    def kernel(self) -> Kernel | None:
        return self.source if isinstance(self.source, Kernel) else None

    def key(self, what: str) -> str:
        return f"{self.name}.{what}" if self.name else what

    @property
    def given(self) -> dict[str, Any]:
        """Its parameters as they stand."""
        if not self.kernel:
            return {self.name: 1.0}
        model = self.kernel.model
        several = isinstance(model.range, tuple)
        own = {"sill": model.sill, "range": np.array(model.range).tolist(), "nugget": model.nugget}
        own |= {"angle": model.angle} if several and np.size(model.range) > 1 else {}
        own |= {"smoothness": model.smoothness} if model.smoothness else {}
        return {self.key(what): value for what, value in own.items()}

    @property
    def variances(self) -> list[str]:
        """The parameters that it is linear in."""
        return [self.key("sill"), self.key("nugget")] if self.kernel else [self.name]

    @property
    def white(self) -> str | None:
        """The parameter that adds the same to every variance, and nothing else."""
        if self.kernel:
            return self.key("nugget")
        diagonal = as_diagonal(self.source)
        return self.name if diagonal is not None and not np.ptp(diagonal) else None

    def at(self, values: Values, *, nugget: bool = True) -> Source:
        if not self.kernel:
            return algebra.multiple(values[self.name], self.source)
        own = {key.rpartition(".")[2]: values[key] for key in self.given}
        own["range"] = tuple(own["range"]) if np.ndim(own["range"]) else own["range"]
        own["nugget"] *= nugget
        return Kernel(self.kernel.points, replace(self.kernel.model, **own))


@dataclass(frozen=True)
class Model:
    terms: tuple[Term, ...]

    @property
    def n(self) -> int:
        return self.terms[0].source.shape[0]

    @property
    def kernels(self) -> list[tuple[Term, Kernel]]:
        return [(term, term.kernel) for term in self.terms if term.kernel]

    @property
    def given(self) -> dict[str, Any]:
        return {key: value for term in self.terms for key, value in term.given.items()}

    @property
    def is_spatial(self) -> bool:
        """It has kernels, and else only diagonals."""
        others = (as_diagonal(term.source) for term in self.terms if not term.kernel)
        return bool(self.kernels) and all(diagonal is not None for diagonal in others)

    @cached_property
    def sizes(self) -> dict[str, float]:
        """For each linear parameter, the typical variance that 1 of it gives. Terms are checked."""
        found: dict[str, float] = {}
        for term in self.terms:
            diagonal = None if term.kernel else term.source.known_diagonal()
            size = 1.0 if diagonal is None else float(np.abs(diagonal).mean())
            found |= dict.fromkeys(term.variances, size or 1.0)
        return found

    def at(self, values: Values) -> Source:
        used = [term for term in self.terms if term.kernel or values[term.name]]
        return reduce(algebra.add, (term.at(values) for term in used or self.terms))

    def part(self, variables: Array) -> "Model":
        return Model(tuple(replace(x, source=principal(x.source, variables)) for x in self.terms))

    def scaled(self, values: Values, scale: float) -> dict[str, Any]:
        return {key: x * scale if key in self.sizes else x for key, x in values.items()}


def extents(kernel: Kernel) -> Array:
    """How far its points spread along the axis of each range, or in all for a single one."""
    ranges, rows = np.ravel(kernel.model.range), kernel.points.rows
    places, unit = kernel.placed(rows[:: max(1, len(rows) // 20_000)])
    spans = np.ptp(places, axis=0) / unit
    several = isinstance(kernel.model.range, tuple)
    spans = ranges * (spans if several else np.linalg.norm(spans))
    return np.asarray(np.where(spans > 0, spans, spans.max() or 1.0))
