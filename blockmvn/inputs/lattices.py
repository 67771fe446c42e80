"""From axes to a grid, and from values in a grid's shape to one for each cell."""

from typing import Any

import numpy as np

from blockmvn.engine.options import whole_number
from blockmvn.errors import InputError
from blockmvn.formats.uncompressed import MOST_VARIABLES
from blockmvn.matrices.cells import Cells
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import Labelled, rounding_of
from blockmvn.tiles.lattice import Lattice
from blockmvn.tiles.places import axis_names

_UNEVEN = 1e-6
"""The share of a step by which a coordinate may be off, besides the rounding of its dtype."""


def _axis(name: str, given: Any) -> Array:
    values = np.asarray(given)
    if values.ndim != 1 or not len(values) or values.dtype.kind not in "fiu":
        raise InputError(
            f"the axis {name} must be a list of real coordinates, such as np.arange(100), not "
            f"{given!r:.60}."
        )
    axis = values.astype(np.float64)
    if not np.isfinite(axis).all():
        raise InputError(f"the axis {name} has NaN or infinity. Fill in that coordinate.")
    step = (axis[-1] - axis[0]) / max(1, len(axis) - 1)
    off = np.abs(axis - np.linspace(axis[0], axis[-1], len(axis)))
    rounded = min(8 * rounding_of(values.dtype) * np.abs(axis).max(), abs(step) / 16)
    if off.max() > _UNEVEN * abs(step) + rounded or (len(axis) > 1 and not step):
        raise InputError(
            f"the axis {name} is not evenly spaced: coordinate {off.argmax()} is {off.max():.3g} "
            f"off, with steps of {step:.6g}. If it was rounded, make it anew with np.linspace. "
            "Otherwise pass the points as a table."
        )
    return axis


def lattice_from(x: Any, y: Any, z: Any) -> Lattice:
    if y is None and z is not None:
        raise InputError("a grid with two axes has `x` and `y`, not `x` and `z`.")
    given = {"x": x} | {name: axis for name, axis in (("y", y), ("z", z)) if axis is not None}
    own = [getattr(axis, "name", None) for axis in given.values()]
    lattice = Lattice(axis_names(own, len(given)), tuple(map(_axis, given, given.values())))
    whole_number("the number of cells", lattice.size, 1, MOST_VARIABLES)
    return lattice


def lattice_of(table: Labelled) -> Lattice | None:
    """The grid that a table of points was made as."""
    return table.source.lattice if isinstance(table.source, Cells) else None


def by_cell(value: Any, lattice: Lattice | None) -> Any:
    """An array in the shape of the grid as a vector. Anything else stays as it is."""
    if not lattice or getattr(value, "ndim", 0) != len(lattice.axes):
        return value
    if hasattr(value, "dims") and set(value.dims) == set(lattice.names):
        value = value.transpose(*lattice.names)
        for name, axis, step in zip(lattice.names, lattice.axes, lattice.steps, strict=True):
            own = np.asarray(value[name]) if name in value.coords else axis
            if own.shape != axis.shape or (np.abs(own - axis) > abs(step) / 8).any():
                raise InputError(
                    f"the array has other coordinates along {name} than the grid. Put it on the "
                    "grid's, with its `reindex` or `interp`."
                )
    elif len(lattice.axes) == 1 or not isinstance(value, np.ndarray):
        return value
    return np.asarray(value).ravel() if value.shape == lattice.shape else value


def lattice_behind(sigma: Labelled) -> Lattice | None:
    """The grid whose cells its variables are. Labels, if it has any, name results instead."""
    points = sigma.source.points
    return points.whole_lattice if points and not sigma.labels else None
