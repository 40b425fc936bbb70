"""Which row of a table is its header, and which of its columns say where a row is."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from geoppp.gis.values.names import column_key, fold
from geoppp.gis.values.number_text import decimal_marks

_LONGITUDE = ("longitude", "lon", "long", "lng")
_LATITUDE = ("latitude", "lat")
_PLANAR = (
    (("x", "pointx", "xcoord", "xcoordinate"), ("y", "pointy", "ycoord", "ycoordinate")),
    (("easting", "eastings"), ("northing", "northings")),
)
_WKT = ("wkt", "geometry", "geom", "thegeom", "wktgeom", "shape")


def coordinate_pairs(names: Iterable[str]) -> list[tuple[str, str]]:
    """Every pair of columns named as coordinates, longitude and latitude first."""
    keys = {name: _key(name) for name in names}
    return [
        (x, y)
        for x_names, y_names in ((_LONGITUDE, _LATITUDE), *_PLANAR)
        for x in keys
        if keys[x] in x_names
        for y in keys
        if keys[y] in y_names
    ]


def are_degrees(x: str, y: str) -> bool:
    """Whether two columns are named longitude and latitude, in either order."""
    keys = {_key(x), _key(y)}
    return not keys.isdisjoint(_LONGITUDE) and not keys.isdisjoint(_LATITUDE)


def wkt_columns(names: Iterable[str]) -> list[str]:
    """The columns named as if they held well-known text."""
    return [name for name in names if _key(name) in _WKT]


def names_places(row: Sequence[str]) -> bool:
    """Whether a row names coordinate columns, as only a header does."""
    return bool(coordinate_pairs(row)) or (len(row) > 1 and bool(wkt_columns(row)))


def header_row(rows: Sequence[Sequence[str]]) -> int:
    """The place of the header among the first rows of a table, below any title."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = max(Counter(filter(None, filled)).items(), key=lambda item: item[::-1])[0]
    for place, row in enumerate(rows):
        if names_places(row):
            return place
    first = next(place for place, count in enumerate(filled) if count >= usual)
    above = [place for place in range(first) if filled[place]]
    cells = rows[first]
    holds_numbers = any(cell.strip().isdigit() for cell in cells) or decimal_marks(cells)
    if above and holds_numbers and filled[above[-1]] >= usual / 2:  # some columns have no name
        return above[-1]
    return first


def _key(name: str) -> str:
    """A name without its unit, as in "Easting (m)"."""
    return column_key(re.sub(r"[(\[](?!column ).*[)\]]$|^#", "", fold(name)))
