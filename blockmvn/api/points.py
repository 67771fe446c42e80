"""From a table of points to their coordinates."""

import re

from blockmvn import messages
from blockmvn.algorithms.kernels import on_sphere
from blockmvn.api.arguments import in_memory
from blockmvn.engine.options import whole_number
from blockmvn.errors import InputError
from blockmvn.formats.raw import MOST_VARIABLES
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import Labelled

_MOST_COORDINATES = 10**8
_LATITUDE = re.compile(r"lat(itude)?", re.I)
_COORDINATE = re.compile(
    rf"[xyzt]|{_LATITUDE.pattern}|lng|lon(g|gitude)?|(east|north)(ing)?|time|depth", re.I
)
_ROW_NUMBER = re.compile(r"(.*[ _.]|f|object)?id|index|row(names)?", re.I)


def _warn_of_other_columns(table: Labelled) -> None:
    """A table of sites often has their numbers and measurements beside where they are."""
    names = () if table.picked else table.cols or ()
    others = [name for name in names if not _COORDINATE.fullmatch(name)]
    if len(names) - len(others) < 2:  # features, perhaps, of which every one counts
        others = [name for name in others if _ROW_NUMBER.fullmatch(name)]
    if others:
        messages.warn(
            f"every column of {table.name} counts as a coordinate, also "
            f"{messages.listing(others, 4)}. Name those that are meant with --columns, or with "
            "open(points, columns=[...])."
        )


def coordinates_of(table: Labelled, metric: str) -> Array:
    """One row for each point. Longitudes and latitudes become points in space."""
    n, k = table.source.shape
    whole_number("the number of points", n, 1, MOST_VARIABLES)
    whole_number("the number of coordinates of a point", k, 1, _MOST_COORDINATES // n)
    coordinates = in_memory(table).reshape(n, k)
    if coordinates.dtype.kind == "c":
        raise InputError(f"{table.name} holds complex numbers, where coordinates are needed.")
    if metric not in ("haversine", "chordal"):
        _warn_of_other_columns(table)
        return coordinates
    swapped = table.cols and _LATITUDE.fullmatch(table.cols[0])
    if k != 2 or swapped or abs(coordinates[:, 1]).max() > 90:
        raise InputError(
            f"metric={messages.quote(metric)} needs two columns: longitude, then latitude "
            "from -90 to 90 degrees. Pick them in that order with `columns`."
        )
    return on_sphere(coordinates)
