"""From a table of points to their coordinates."""

import re

from blockmvn import messages
from blockmvn.engine.options import whole_number
from blockmvn.errors import InputError
from blockmvn.formats import keys
from blockmvn.formats.labels import ID_COLUMN
from blockmvn.formats.uncompressed import MOST_VARIABLES
from blockmvn.inputs.arrays import in_memory
from blockmvn.matrices.kernels import on_sphere
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.names import Guess, Labels, unnamed

_MOST_COORDINATES = 10**8
"""Of all points together, which are held in memory: chosen, at 800 MB."""
_LATITUDE = re.compile(r"lat|.*latitud.*|lat[nsd]|y|northing")
_LONGITUDE = re.compile(r"lng|long?|.*longitud.*|lon[ewd]|x|easting")
_COORDINATE = re.compile(
    r"[xyzt]|lat|lng|long?|.*(lat|long)itude|(east|north)(ing)?|time|depth", re.I
)


def _has_word(name: str, word: re.Pattern[str]) -> bool:
    """Also within a longer name, such as site_lat, LatDD or lat1."""
    parts = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    return any(word.fullmatch(part.lower()) for part in parts)


def _latitude_first(names: Labels) -> bool:
    """Each name has a vote on the order, and a tie leaves it as documented."""
    votes = [_has_word(name, _LATITUDE) - _has_word(name, _LONGITUDE) for name in names]
    return votes[0] > votes[1]


def labels_of_points(table: Labelled) -> Labels | None:
    """Names that repeat label no variables, but those of some of the points may still be keys."""
    rows = keys.held(table.rows, table.name)
    if rows and keys.repeated(rows, table.name):
        return unnamed([Guess(table.name, "index", lambda: rows, repeats=True)])
    return rows


def _warn_of_other_columns(table: Labelled) -> None:
    """A table of sites often has their numbers and measurements beside where they are."""
    names = () if table.picked else table.cols or ()
    others = [name for name in names if not _COORDINATE.fullmatch(name)]
    if len(names) - len(others) < 2:  # features, perhaps, of which every one counts
        others = [name for name in others if ID_COLUMN.fullmatch(name)]
    if others:
        messages.warn(
            f"every column of {table.name} counts as a coordinate, also "
            f"{messages.listing(others, 4)}. Name those that are meant with --columns, or with "
            "open(points, columns=[...]), and the points' ids with `index`."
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
    if k != 2 or (table.cols and _latitude_first(table.cols)) or abs(coordinates[:, 1]).max() > 90:
        raise InputError(
            f"metric={messages.quote(metric)} needs two columns: longitude, then latitude "
            "from -90 to 90 degrees. Pick them in that order with `columns`."
        )
    return on_sphere(coordinates)
