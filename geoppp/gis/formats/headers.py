"""Which row of a table is its header, and which of its columns say where a row is."""

import re
import unicodedata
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
# Tried when a table has none of those. They are written without accents and signs.
_OTHER_DEGREES = (
    ("longitude|longitud|longitudine|lon|long|lng", "latitude|latitud|latitudine|lat"),
    ("lae?ngengrad|lae?nge", "breitengrad|breite"),
    ("lengtegraad", "breedtegraad"),
    ("l(æ|ae|e)ngdegrad|langdgrad", "bredde?grad"),
    ("pituusaste", "leveysaste"),
    ("d[łl]ugosc", "szerokosc"),
    ("delka|dlzka", "sirka"),
    ("hosszusag", "szelesseg"),
    ("долгота|довгота", "широта"),
    ("μηκοσ", "πλατοσ"),
)
_QUALIFIER = (
    "(geo|geogr|geogra(f|ph)[a-z]{2,5}|zemepisna|foldrajzi|γεωγραφικο"
    "|gps|wgs84|decimal|dd|deg|degrees)?"
)
_COORDINATE = "(utm|[ck]oo?rd([a-z]{0,7})|wspolrzedna)"
_OTHER_PLANAR = (
    (f"{_COORDINATE}x|x{_COORDINATE}", f"{_COORDINATE}y|y{_COORDINATE}"),
    ("rechtswert|ostwert|ost|east|este|est|leste", "hochwert|nordwert|nord|north|norte"),
)
_TITLE_ROWS = 30  # a judgement: the most rows above a header
_WKT = ("wkt", "geometry", "geom", "thegeom", "wktgeom", "shape")


def coordinate_pairs(names: Iterable[str], *, rarer: bool = True) -> list[tuple[str, str]]:
    """Every pair of columns named as coordinates, longitude and latitude first.

    The ``rarer`` names, such as those of other languages, count only if there are no usual ones.
    """
    keys = {name: _key(name) for name in names}
    usual = [
        (x, y)
        for x_names, y_names in ((_LONGITUDE, _LATITUDE), *_PLANAR)
        for x in keys
        if keys[x] in x_names
        for y in keys
        if keys[y] in y_names
    ]
    if usual or not rarer:
        return usual
    return _rarer_pairs(keys, _OTHER_DEGREES) + _rarer_pairs(keys, _OTHER_PLANAR)


def are_degrees(x: str, y: str) -> bool:
    """Whether two columns are named longitude and latitude, in either order."""
    return bool(_rarer_pairs({x: _key(x), y: _key(y)}, _OTHER_DEGREES))


def _rarer_pairs(
    keys: dict[str, str], patterns: Iterable[tuple[str, str]]
) -> list[tuple[str, str]]:
    bare = {
        name: re.sub(r"\W", "", unicodedata.normalize("NFD", key))
        for name, key in keys.items()
        if len(key) < 40
    }

    def named(pattern: str) -> list[str]:
        whole = re.compile(f"{_QUALIFIER}({pattern}){_QUALIFIER}")
        return [name for name, key in bare.items() if whole.fullmatch(key)]

    return [(x, y) for xs, ys in patterns for x in named(xs) for y in named(ys)]


def wkt_columns(names: Iterable[str]) -> list[str]:
    """The columns named as if they held well-known text."""
    return [name for name in names if _key(name) in _WKT]


def names_places(row: Sequence[str]) -> bool:
    """Whether a row names coordinate columns, as only a header does."""
    return bool(coordinate_pairs(row, rarer=False)) or (len(row) > 1 and bool(wkt_columns(row)))


def header_row(rows: Sequence[Sequence[str]]) -> int:
    """The place of the header among the first rows of a table, below any title."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = max(Counter(filter(None, filled)).items(), key=lambda item: item[::-1])[0]
    for place, row in enumerate(rows):
        if names_places(row):
            return place
    for place, row in enumerate(rows[:_TITLE_ROWS]):
        if any(are_degrees(*pair) for pair in coordinate_pairs(row)):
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
