"""Names for zones and streets, and for the hotspots and clusters that lie in them."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

from geoppp._util.notes import Note
from geoppp.io.columns import program_blanks
from geoppp.io.formats import EXPORT_KEYS
from geoppp.io.names import column_key, name_words, tidy
from geoppp.report.drawings import NamedZones
from geoppp.space.cells import Geometries
from geoppp.space.streets import ON_CENTRE_LINE
from geoppp.space.study import Study
from geoppp.space.window import Window

NAMED_SHARE = 0.8  # zones are named until they hold this share of a hotspot
MAX_NAMES = 3
LONGEST_NAME = 60  # characters, in the median: longer texts are descriptions
DISTINCT_SHARE = 0.5  # a column of names has a value of its own for over this share of the zones

_NAME_HEADING = re.compile(r"name|^(nm|nom|nombre|nome|naam|namn|navn|nazwa|label|title)$|\dnm$")
_STREET_HEADING = re.compile(rf"{_NAME_HEADING.pattern}|^(h?block|street|road|stname)$")
_CODE_HEADING = re.compile(
    r"^(id|geoid|fips|code|cd|key|zip|zipcode|postcode|tract|tractce|beat|district|ward|precinct"
    r"|sector|zone)\d*$"
)
# Identifiers made by programs, addresses on the web, dates and coordinates.
_NO_NAME = re.compile(r"[0-9a-f]{8}-[0-9a-f]{4}-|://|^\d{4}[-/]\d\d[-/]\d\d|\d\.\d{4}", re.I)
# A map's label that holds a count or a rate, such as "Ashby (12)" or "12 cases".
_FIGURE = re.compile(r"\d\s*(?:%|per\b|case|event|death|crime)|[=:]\s*\d|\([\d.,]{1,5}\)", re.I)


def name_column(table: pd.DataFrame) -> str | None:
    """The column that is most like a name for each row, if any is like one.

    The order is: headed as a name; text without digits; headed as a code; other text with letters.
    Among equals, words come before numbers, and then the first column wins.
    """
    ranks = {name: _likeness(name, table[name]) for name in table if name != "geometry"}
    candidates = {name: rank for name, rank in ranks.items() if rank is not None}
    return max(candidates, key=candidates.__getitem__, default=None)


def is_label_column(heading: str, column: pd.Series) -> bool:
    """Whether a column holds the names or codes of places, and no figure."""
    if _has_figures(column):
        return False
    words = name_words(heading)
    if not (any(map(_STREET_HEADING.search, words)) or (words and _CODE_HEADING.search(words[-1]))):
        return (_likeness(heading, column) or (0,))[0] > 1 or _are_codes(column)
    is_plain = len(words) == 1 or words[-1] in ("id", "code")  # unlike "cases_by_ward"
    return is_plain or pd.to_numeric(column.astype(str), errors="coerce").isna().all()


def _has_figures(column: pd.Series) -> bool:
    return bool(column.dropna().astype(str).str.contains(_FIGURE).mean() > 0.5)


def _are_codes(column: pd.Series) -> bool:
    """Such as "T01" or "11001000100", one for each row."""
    texts = column.astype(str)
    return bool(texts.is_unique and texts.str.fullmatch(r"[^\W\d][\w-]*|\d{7,}").all())


def street_names(table: pd.DataFrame, source: str) -> tuple[np.ndarray, list[Note]]:
    """Each segment's name, or None. Many share one, so its column is told by its heading alone."""
    candidates = [
        column
        for column in table.columns.drop("geometry")
        if table[column].dtype.kind == "O" and any(map(_STREET_HEADING.search, name_words(column)))
    ]
    if not candidates:
        return np.full(len(table), None), []
    column = max(candidates, key=lambda name: table[name].astype(str).nunique())
    names = np.array([label or None for label in _labels(table[column])], dtype=object)
    return names, [Note("streets_named", column=column, source=source)]


def _likeness(heading: str, column: pd.Series) -> tuple[int, bool] | None:
    if column.dtype.kind in "bmM" or column_key(heading) in EXPORT_KEYS:
        return None
    words = name_words(heading)
    is_name = any(map(_NAME_HEADING.search, words))
    is_code = bool(words and _CODE_HEADING.search(words[-1]))
    if column.dtype.kind in "iuf" and not (is_name or is_code):
        return None
    texts = pd.Series([text for text in set(_labels(column)) if text], dtype=object)
    if len(texts) <= DISTINCT_SHARE * len(column) or texts.str.len().median() > LONGEST_NAME:
        return None
    if texts.str.contains(_NO_NAME).mean() > 0.5 or _has_figures(texts):
        return None
    has_letters = bool(texts.str.contains(r"[^\W\d_]").mean() > 0.5)
    if is_name:
        return 4, has_letters
    if has_letters and texts.str.contains(r"\d").mean() < 0.5 and texts.size > 0.9 * len(column):
        return 3, has_letters
    if is_code:
        return 2, has_letters
    return (1, has_letters) if has_letters else None


def _labels(column: pd.Series) -> list[str]:
    """Each row's value as text, which is empty for a blank."""
    texts = [tidy(value) for value in column.tolist()]
    blank = column.isna().to_numpy() | program_blanks(texts)
    return ["" if is_blank else text for text, is_blank in zip(texts, blank, strict=True)]


def row_names(table: pd.DataFrame, noun: str) -> list[str]:
    """Each row by its name, or else as the ``noun`` and its number."""
    return row_labels(table, name_column(table), noun)


def row_labels(table: pd.DataFrame, column: str | None, noun: str) -> list[str]:
    labels = [""] * len(table) if column is None else _labels(table[column])
    return [label or f"{noun} {row}" for row, label in enumerate(labels, start=1)]


def area_codes(rows: pd.DataFrame, place: np.ndarray) -> list[str] | None:
    """For each place, from a column that is headed as an area's code and tells them apart."""
    for column in rows:
        words = name_words(column)
        if words and _CODE_HEADING.search(words[-1]) and words[-1] not in ("id", "key"):
            pairs = sorted(set(zip(place.tolist(), _labels(rows[column]), strict=True)))
            if len(pairs) == place.max() + 1 == len({label for _, label in pairs} - {""}):
                return [label for _, label in pairs]
    return None


def named_zones(zones: Window, private: str | None = None) -> NamedZones:
    """Each zone by its name or else its number. ``private`` is a column that may not serve."""
    column = name_column(zones.table.drop(columns=private or [], errors="ignore"))
    return NamedZones(zones.polygons, row_labels(zones.table, column, "Zone"), column)


def study_zones(study: Study, zones: Window | None = None) -> NamedZones:
    """Those of the window, unless others are given. No column of counts names them.

    Zones that share a name are told apart by their rows.
    """
    zones = zones or study.window
    assert zones is not None
    named = named_zones(zones, study.count)
    uses = Counter(named.names)
    names = [
        name if uses[name] == 1 else f"{name} (row {row})"
        for row, name in enumerate(named.names, start=1)
    ]
    return replace(named, names=names)


def in_sentence(name: str) -> str:
    """A zone's name, or a list of them, as it follows "in". A bare code would read as a count."""
    if not name[:1].isdigit() or re.search(r"[^\W\d_]", re.split("[;(]", name)[0]):
        return name
    return f"zones {name}" if ";" in name else f"zone {name}"


def zone_heading(zones: NamedZones) -> str:
    """For a table's column of their names."""
    is_plain = zones.column is None or zones.column.casefold() in ("name", "zone")
    return "Zone" if is_plain else f"Zone ({zones.column})"


def zone_names(
    hotspots: Geometries, zones: Window, private: str | None = None
) -> tuple[list[str | None], list[Note]]:
    """For each hotspot, the zones that hold most of it, the largest share first; and the notes.

    ``private`` is a column that may not serve, as one of counts may not.
    """
    named = named_zones(zones, private)
    labels, notes = named.names, [Note("hotspots_numbered", zones=zones.name)]
    if named.column is not None:
        notes = [Note("hotspots_named", column=named.column, zones=zones.name)]
    elif len(labels) == 1:
        return [None] * len(hotspots), [Note("hotspots_unnamed", zones=zones.name)]
    spot, zone = shapely.STRtree(zones.polygons).query(hotspots, "intersects")
    shares = np.ones(len(spot))
    shapely.prepare(zones.polygons)
    cut = ~shapely.contains(zones.polygons[zone], hotspots[spot])
    overlaps = shapely.intersection(hotspots[spot[cut]], zones.polygons[zone[cut]])
    shares[cut] = shapely.area(overlaps) / shapely.area(hotspots[spot[cut]])
    held: list[dict[str, float]] = [{} for _ in hotspots]
    for index, row, share in sorted(zip(spot, zone, shares.round(6), strict=True)):
        if share > 0:
            held[index][labels[row]] = held[index].get(labels[row], 0) + share
    if outside := sum(not each for each in held):
        notes.append(Note("hotspots_in_no_zone", hotspots=outside, zones=zones.name))
    return list(map(_listed, held)), notes


def zones_beside(lines: Geometries, zones: Window) -> tuple[list[str | None], list[Note]]:
    """`zone_names` for streets. One that parts two zones is in both."""
    return zone_names(shapely.buffer(lines, 2 * ON_CENTRE_LINE, quad_segs=1), zones)


def _listed(shares: dict[str, float]) -> str | None:
    names = sorted(shares, key=lambda name: -shares[name])
    if not names:
        return None
    reached = np.cumsum([shares[name] for name in names])
    needed = int(np.searchsorted(reached, NAMED_SHARE * reached[-1] - 1e-9)) + 1
    return first_few(names[:needed])


def first_few(names: list[str]) -> str:
    more = f" and {len(names) - MAX_NAMES} more" if len(names) > MAX_NAMES else ""
    return "; ".join(names[:MAX_NAMES]) + more
