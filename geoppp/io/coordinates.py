"""The geometry and the CRS of a table, from its columns and what the user names."""

import re
from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
from pandas.api import types

from geoppp._util.accept import unless_accepted
from geoppp._util.arrays import Floats, Ints
from geoppp._util.errors import InputError, listed
from geoppp._util.notes import Note
from geoppp.io.crs import WGS84, CrsLike, is_local, located_on_earth, parse_crs
from geoppp.io.names import find_column
from geoppp.io.numbers import NO_VALUE, read_numerals
from geoppp.io.points import LazyPoints, corners
from geoppp.io.tables import are_degrees, coordinate_pairs, wkt_columns

# A cell that ends in two angles, as "(38.9, -77.03)" does.
_PAIR = (
    r"(?:^|[(\[])\s*(?P<first>[+-]?[0-9]{1,3}\.[0-9]+)°?\s*[,; ]"
    r"\s*(?P<second>[+-]?[0-9]{1,3}\.[0-9]+)°?\s*[)\]]?$"
)
_WKT_START = r"(?i)^\s*(SRID=\d+;\s*)?(MULTI)?(POINT|LINESTRING|POLYGON)\s*(Z|M|ZM)?\s*(\(|EMPTY)"
_ANGLE = re.compile(
    r"(?P<before>[-NSEW])? ?(?P<d>\d{1,3}(\.\d+)?)([°º] ?((?P<m>\d+(\.\d+)?)['′’] ?"
    r"((?P<s>\d+(\.\d+)?)(\"|″|”|''))?)?)? ?(?P<after>[NSEW])?",
    re.ASCII,
)


@dataclass(frozen=True)
class Places:
    """Where the rows of a table are."""

    geometry: np.ndarray | gpd.array.GeometryArray  # None where a row has no place
    columns: tuple[str, ...]  # x and y, or the one column of geometry or well-known text
    crs: pyproj.CRS | None  # what the geometry, the columns' names or an SRID say
    notes: tuple[Note, ...]


def geometry_column(table: pd.DataFrame) -> str | None:
    """The name of a GeoDataFrame's geometry, if it has any."""
    active = table.active_geometry_name if isinstance(table, gpd.GeoDataFrame) else None
    return active if active in list(table.columns) else None


class NoPlaces(InputError):
    """A table has no geometry and no coordinates."""


def find_places(table: pd.DataFrame, x: str | None, y: str | None, owner: str) -> Places:
    """Use the geometry, the columns named, longitude and latitude, WKT, or else x and y."""
    if column := geometry_column(table):
        if x is not None or y is not None:
            raise InputError(
                f"x= and y= (--x and --y) do not apply to {owner}, which has geometry."
            )
        shapes = table[column].array
        return Places(shapes, (column,), located_on_earth(shapes.crs), ())
    if (x is None) != (y is None):
        raise InputError("Name both coordinate columns, x= and y= (--x and --y), or neither.")
    if x is not None:
        x, y = find_column(table, x, owner), find_column(table, y, owner)
        if x == y:
            raise InputError(f"x= and y= (--x and --y) both name the column {x!r}.")
        return _from_pair(table, x, y, owner, ())
    named = coordinate_pairs(table.columns)
    pairs = [pair for pair in named if table[list(pair)].notna().any(axis=None)] or named
    degrees = [pair for pair in pairs if are_degrees(*pair)]
    usual = degrees and coordinate_pairs(table.columns, rarer=False)
    if not usual and (names := _columns_matching(table, _WKT_START, 20)):  # or shapely objects
        column = _only_column(wkt_columns(names) or names, "geometry")
        return _from_wkt(table[column], column, owner)
    if not pairs and (names := _columns_matching(table, _PAIR, 100)):
        column = _only_column(names, "places")
        return _from_pair_column(table[column], column, owner)
    if not pairs:
        raise NoPlaces(
            f"No coordinates were found in {owner}, whose columns are {listed(table.columns, 30)}. "
            "Call two of them longitude and latitude, or name them with x= and y= (--x and --y). "
            "For events known by an area's code, name that column (read_events's area=, --area)."
        )
    first, *rivals = degrees or pairs
    for rival in rivals:
        if not np.array_equal(table[list(first)].astype(str), table[list(rival)].astype(str)):
            raise InputError(
                f"The coordinates of {owner} could be {listed(first)} or {listed(rival)}. Choose "
                "with x= and y= (--x and --y)."
            )
    note = Note("coordinate_columns", x=first[0], y=first[1], source=owner)
    return _from_pair(table, *first, owner, (note,) if len(named) > 1 else ())


def _from_pair(table: pd.DataFrame, x: str, y: str, owner: str, notes: tuple[Note, ...]) -> Places:
    (east, x_notes), (north, y_notes) = (_axis(table[name], name, owner) for name in (x, y))
    geometry = LazyPoints(np.column_stack([east, north]))
    crs = WGS84 if are_degrees(x, y) else None
    return Places(geometry, (x, y), crs, notes + x_notes + y_notes)


def _axis(series: pd.Series, name: str, owner: str) -> tuple[Floats, tuple[Note, ...]]:
    if types.is_numeric_dtype(series):
        return series.to_numpy(dtype=float, na_value=np.nan), ()
    numerals = read_numerals(series)
    for entry in np.flatnonzero(numerals.unreadable):
        numerals.values[entry] = _angle(numerals.texts[entry])
        numerals.unreadable[entry] = np.isnan(numerals.values[entry])
    unreadable = numerals.unreadable_rows
    if not (rows := unreadable.sum()):
        return numerals.rows, ()
    # A few phrases, such as "Total" or "20 rows selected", are rows without a place. Digits with
    # no word are places in a spelling that was not understood.
    texts = numerals.where(numerals.unreadable)
    misspelt = any(re.search(r"\d", text) and not re.search(r"[^\W\d]{3}", text) for text in texts)
    if misspelt or rows > np.isfinite(numerals.rows).sum():
        examples = listed(texts, most=3)
        raise InputError(
            f"The coordinate column {name!r} of {owner} has values that are not numbers: "
            f"{examples}. Write them all as plain decimals, such as -77.0365, or leave them blank."
        )
    at = row_numbers(np.flatnonzero(unreadable))
    return numerals.rows, (
        Note("coordinate_not_number", rows=rows, source=owner, name=name, at=at),
    )


def row_numbers(rows: Ints) -> str:
    """Where the first few ``rows`` are, counted from 1. Notes are shared, so they quote no cell."""
    numbers = [str(row + 1) for row in rows[:4]]
    if len(numbers) == 1:
        return f"row {numbers[0]}"
    return f"rows {', '.join(numbers[:3])}{', …' if len(numbers) > 3 else ''}"


def _columns_matching(table: pd.DataFrame, pattern: str, rows: int) -> list[str]:
    """The columns in which ``pattern`` is found in most of the first ``rows`` values."""
    names = []
    for name in table.columns:
        if not types.is_numeric_dtype(table[name]):
            sample = table[name].dropna().head(rows)
            if sum(bool(re.search(pattern, str(cell))) for cell in sample) > len(sample) / 2:
                names.append(name)
    return names


def _only_column(names: list[str], held: str) -> str:
    if len(names) > 1:
        raise InputError(f"The columns {listed(names)} all hold {held}. Keep only one of them.")
    return names[0]


def _from_pair_column(series: pd.Series, name: str, owner: str) -> Places:
    """Latitude comes first, unless the name, the values or GeoJSON's square brackets say not."""
    texts = series.astype(object).where(series.notna(), "").map(str).str.strip()
    parts = texts.str.extract(_PAIR)
    first, second = parts["first"].astype(float), parts["second"].astype(float)
    if max(first.abs().median(), second.abs().median()) > 90:
        longitude_first = first.abs().median() > 90
    elif order := re.search("(lon|lng).*lat|lat.*(lon|lng)", name.casefold()):
        longitude_first = order[1] is not None
    else:
        longitude_first = texts.str.endswith("]").any()
    east, north = (first, second) if longitude_first else (second, first)
    geometry = LazyPoints(np.column_stack([east, north]))
    orders = ["latitude, longitude", "longitude, latitude"]
    used, other = orders[::-1] if longitude_first else orders
    notes: tuple[Note, ...] = (Note("pair_column", name=name, order=used, other=other),)
    if (broken := (first.isna() & ~texts.str.casefold().isin(NO_VALUE)).to_numpy()).any():
        rows, at = broken.sum(), row_numbers(np.flatnonzero(broken))
        notes += (Note("coordinate_not_number", rows=rows, source=owner, name=name, at=at),)
    return Places(geometry, (name,), WGS84, notes)


def _angle(text: str) -> float:
    """Degrees from 77°01′48″W or 77.03 W, or NaN."""
    match = _ANGLE.fullmatch(text.replace(",", ".").upper())
    if match is None or (match["before"] and match["after"]):
        return np.nan
    degrees, minutes, seconds = (float(match[part] or 0) for part in ("d", "m", "s"))
    sign = -1 if (match["before"] or match["after"]) in ("-", "S", "W") else 1
    angle = sign * (degrees + minutes / 60 + seconds / 3600)
    return angle if max(minutes, seconds) <= 60 else np.nan


def _from_wkt(series: pd.Series, name: str, owner: str) -> Places:
    texts = series.astype(object).where(series.notna(), "").astype(str).str.strip()
    codes = texts.str.extract(r"(?i)^SRID=(\d+);", expand=False).dropna().unique()
    if len(codes) > 1:
        raise InputError(
            f"The column {name!r} of {owner} mixes the SRIDs {listed(codes)}. Export it in one CRS."
        )
    bare = texts.str.replace(r"(?i)^SRID=\d+;", "", regex=True).to_numpy(dtype=object)
    geometry = shapely.from_wkt(bare, on_invalid="fix")
    broken = shapely.is_missing(geometry) & ~texts.str.casefold().isin(NO_VALUE).to_numpy()
    notes: tuple[Note, ...] = ()
    if rows := broken.sum():
        at = row_numbers(np.flatnonzero(broken))
        notes = (Note("not_wkt", rows=rows, source=owner, name=name, at=at),)
    crs = parse_crs(f"EPSG:{codes[0]}") if len(codes) and int(codes[0]) else None
    return Places(geometry, (name,), crs, notes)


Settled = tuple[pyproj.CRS | None, tuple[Note, ...]]

_NAME_THE_CRS = 'Name the CRS with crs= (--crs), such as "EPSG:32618"'
_LATER_INPUTS = {  # by role, for what is read after a fit, by a method that has no crs=
    "points": 'Name the CRS by passing geoppp.read_events(points, crs="EPSG:32618") or the like',
    "zones": "Save them with their CRS, or name it for the whole fit with crs= (--crs)",
}
_FOR_ONE_FILE = "For this file alone, end its path with |crs=CRS."


def settle_crs(places: Places, crs: CrsLike, name: str, role: str) -> Settled:
    """The layer's CRS, after checking that its coordinates could be in it."""
    columns, declared, given = places.columns, places.crs, parse_crs(crs)
    if declared is None and is_local(crs):
        return None, ()
    chosen = declared or given
    if declared and not declared.is_geographic:
        return declared, ()
    x, y = _middle(places)
    if np.isnan(x) and chosen:
        return chosen, ()
    like_degrees = abs(x) <= 360 and abs(y) <= 90
    if chosen is None:
        hint = "They could be longitude and latitude, which is EPSG:4326. " if like_degrees else ""
        advice = _LATER_INPUTS.get(role, f'{_NAME_THE_CRS}, or say "local" for plain metres')
        raise InputError(
            f"There is no CRS for {name}, whose coordinates are near ({x:.7g}, {y:.7g}). {hint}"
            f"{advice}. {_FOR_ONE_FILE}"
        )
    east, north = round(x, 2), round(y, 2)  # a median is some event's own coordinate
    if like_degrees and not chosen.is_geographic:
        return chosen, (Note("looks_like_degrees", source=name, x=east, y=north, crs=chosen.name),)
    if like_degrees and y < -60 and role == "events":  # the Antarctic Treaty's border
        swap = swap_advice(columns)
        return chosen, (
            unless_accepted(Note("in_antarctic", source=name, x=east, y=north, advice=swap)),
        )
    if like_degrees or not chosen.is_geographic:
        return chosen, ()
    if abs(x) <= 90 and abs(y) <= 360:
        raise InputError(
            f"The axes of {name} look swapped: the latitudes are near {y:.5g}, and none can pass "
            f"90. {swap_advice(columns)}"
        )
    if declared and (is_local(crs) or (given and not given.is_geographic)):
        return given, (Note("crs_overrules_degrees", source=name),)
    raise InputError(
        f"The coordinates of {name} should be degrees, but are near ({x:.7g}, {y:.7g}). "
        f"{_LATER_INPUTS.get(role, _NAME_THE_CRS)}, or check their decimal marks. {_FOR_ONE_FILE}"
    )


def impose_crs(places: Places, crs: str, name: str, role: str) -> Settled:
    """The CRS that follows a path. It is meant for this file, so it overrules the file's own."""
    declared, given = places.crs, parse_crs(crs)
    x, y = _middle(places)
    like_degrees = abs(x) <= 360 and abs(y) <= 90
    in_degrees = declared and declared.is_geographic
    if in_degrees and like_degrees and not (given and given.is_geographic):
        raise InputError(
            f"The coordinates of {name} are degrees, so they cannot be in {crs}. |crs= says what "
            "a file's CRS is, and converts nothing; leave it out."
        )
    chosen, notes = settle_crs(replace(places, crs=None), crs, name, role)
    is_credible = len(places.columns) == 1 and (like_degrees or not in_degrees)
    return chosen, (imposed_crs_note(declared if is_credible else None, crs, name), *notes)


def imposed_crs_note(declared: pyproj.CRS | None, crs: str, name: str) -> Note:
    """The record of the CRS that follows a path: a warning, if the file declares another."""
    given = parse_crs(crs)
    if declared and not (given and declared.equals(given, ignore_axis_order=True)):
        return Note("crs_replaced", source=name, declared=declared.name, crs=crs)
    return Note("crs_of_path", source=name, crs=crs)


def swap_advice(columns: tuple[str, ...] = ()) -> Note:
    """How to put swapped axes right."""
    if len(columns) == 2:
        return Note("how_to_swap_columns", x=columns[0], y=columns[1])
    return Note("how_to_swap_axes")


def _middle(places: Places) -> tuple[float, float]:
    geometry = places.geometry
    xy = corners(geometry[:: max(1, len(geometry) // 5000)])
    xy = xy[np.isfinite(xy).all(axis=1) & xy.any(axis=1)]
    x, y = np.median(xy, axis=0) if len(xy) else (np.nan, np.nan)
    return float(x), float(y)
