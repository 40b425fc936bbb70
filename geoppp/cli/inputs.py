"""From the options to what the public functions take: events, a window, streets and covariates."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from geoppp._util.errors import InputError
from geoppp.cli.running import Given

_BAND = r"\|band=(.*?)(?=\|(?:band|crs|layername)=|$)"


def load(
    given: Given,
    *,
    time: list[str] | None = None,
    type_column: str | None = None,
    placed: bool = True,
) -> tuple[Any, Any]:
    """The events and any window. No output may be one of their files.

    Several columns in ``time`` are joined. Events that are not ``placed`` need no coordinates.
    """
    from geoppp.io.events import select_events
    from geoppp.io.inputs import with_origin
    from geoppp.io.recoding import blank_missing, missing_codes
    from geoppp.io.safe_writing import check_target

    rules = _row_rules(given, given.where, time, type_column)
    layer, window = _event_layer(given, given.events, rules, placed), joined_window(given)
    for target in filter(None, (given.output, given.report)):
        check_target(target, given.overwrite, (*layer.paths, *(window.paths if window else ())))
    if window is not None:
        window = blank_missing(window, missing_codes(given.missing))
    events = select_events(layer, rules, window)
    return events, None if window is None else with_origin(window)


def events_to_score(given: Given) -> Any:
    """The events of --score, read like the others but under their own filter."""
    from geoppp.io.events import select_events
    from geoppp.io.names import matching_columns
    from geoppp.io.recoding import missing_codes

    where, time = given.score_where, given.get("time")
    rules = _row_rules(given, where, time, None)
    layer = _event_layer(given, [given.score], rules, True)
    if not where:  # nothing then looks at types, nor at times unless the model has them
        rules = replace(rules, merge=None, timezone=given.timezone if time else None)
    reads_cells = where or time or given.count or given.unique
    texts = given.missing if given.missing and reads_cells else []
    missing = [
        text
        for text, code in zip(texts, missing_codes(texts), strict=True)
        if code.column is None or matching_columns(layer.table, code.column)
    ]
    return select_events(layer, replace(rules, missing=missing))


def time_column(given: Given, events: Any) -> str | None:
    """What the events that were loaded call the column of --time."""
    from geoppp.io.names import matching_columns
    from geoppp.io.times import JOINED

    if not given.time:
        return None
    first, *others = given.time
    is_one = not others and ("," not in first or matching_columns(events, first))
    return first if is_one else JOINED


def _event_layer(given: Given, sources: list[str], rules: Any, placed: bool) -> Any:
    from geoppp.io.events import event_layer, unplaced_layer

    if placed:
        return event_layer(sources, rules, given.get("area"), given.crs, None, given.date_order)
    if given.x or given.y:
        raise InputError("--x and --y do not apply to marks in time unless there is a --window.")
    return unplaced_layer(sources, given.date_order)


def _row_rules(
    given: Given, where: list[str] | None, time: list[str] | None, type_column: str | None
) -> Any:
    from geoppp.io.events import RowRules

    merges: dict[str, str] = {}
    for text in given.merge or ():
        name, _, labels = (part.strip() for part in text.partition("="))
        if not (name and labels):
            raise InputError(
                f'--merge takes NEW=A,B, such as "Violent=Robbery,Assault"; not {text!r}.'
            )
        merges[name] = f"{merges[name]},{labels}" if name in merges else labels
    return RowRules(
        where=where,
        count=given.count,
        missing=given.missing or (),
        unique=given.unique,
        timezone=given.timezone,
        merge=merges,
        coordinates=(given.x, given.y),
        type_column=type_column,
        out_of=given.get("out_of"),
        time=time if time and (len(time) > 1 or "," in time[0]) else None,
    )


def joined_window(given: Given) -> Any:
    """The window as a layer with its tables joined, or None if there is no window."""
    from geoppp.io.joins import joined_layer
    from geoppp.io.layers import read_layer

    tables, keys = given.get("join") or [], given.get("join_on") or []
    if keys and not tables:
        raise InputError("--join-on names the columns for --join, which is not given.")
    if len(keys) not in (0, 1, len(tables)):
        raise InputError("Give one --join-on for each --join, or one for them all.")
    if given.get("window") is None:
        if tables:
            raise InputError("--join adds a table's columns to --window, which is not given.")
        return None
    layer = read_layer(given.window, crs=given.crs, role="window", kind="polygon")
    for place, table in enumerate(tables):
        on = None
        if keys:
            ours, _, theirs = keys[place % len(keys)].partition("=")
            on = (ours.strip(), theirs.strip() or ours.strip())
        layer = joined_layer(layer, table, on)
    return layer


def streets(given: Given, *, has_area: bool) -> dict[str, Any]:
    """The arguments on streets. ``has_area`` says that the streets need not give the study area."""
    if given.streets is None and given.snap is not None:
        raise InputError("--snap moves events onto --streets, which is not given.")
    if given.streets is None and not has_area:
        raise InputError("Give the study area as --window, its streets as --streets, or both.")
    return given.pick("streets", "snap")


def covariates(given: Given) -> dict[str, Any]:
    """The ``covariates`` argument of the fit functions."""
    named = {}
    for flag, values in given.pick("raster", "distance", "near", "density", "polygons").items():
        for value in values:
            name, _, source = value.partition("=")
            if not (name := name.strip()) or not source or "|" in name:
                raise InputError(f"--{flag} takes NAME=PATH, not {value!r}.")
            if name in named:
                raise InputError(f"Two covariates are called {name!r}. Rename one.")
            named[name] = _covariate(flag, name, source)
    return named


def with_loaded_window(covariates: dict[str, Any], path: str | None, window: Any) -> dict[str, Any]:
    """A --polygons that names the window's ``path`` sees it after --missing and --join."""
    from geoppp.space.covariates import Polygons

    if path is None:
        return covariates
    return covariates | {
        name: replace(entry, source=window)
        for name, entry in covariates.items()
        if isinstance(entry, Polygons)
        and Path(str(entry.source)).absolute() == Path(path).absolute()
    }


def with_density_exposure(
    covariates: dict[str, Any], exposure: str | None, window: Any
) -> dict[str, Any]:
    """The covariates with the exposure marked as per km², as --exposure-per-km2 says."""
    from geoppp.space.covariates import Polygons, Raster

    if exposure is None:
        raise InputError("--exposure-per-km2 describes --exposure, which is not given.")
    entry = covariates.get(exposure, None if window is None else Polygons(window, exposure))
    if not isinstance(entry, Polygons | Raster):
        raise InputError("--exposure-per-km2 applies to a raster or to a column of polygons.")
    return covariates | {exposure: replace(entry, per_km2=True)}


def _covariate(flag: str, name: str, source: str) -> Any:
    from geoppp.space.covariates import Density, Distance, Near, Polygons, Raster

    if flag == "raster":
        bands = re.findall(_BAND, source)
        if len(bands) > 1:
            raise InputError(f"--raster {name}={source} has '|band=' twice. Give it once.")
        band = bands[0] if bands else "1"
        return Raster(re.sub(_BAND, "", source), int(band) if band.isdecimal() else band)
    if flag == "density":
        path, _, radius = source.rpartition("@")
        if not path or not radius.replace(".", "", 1).isdecimal():
            raise InputError(
                f"--density takes NAME=PATH@RADIUS, with the radius in metres, such as "
                f"{name}=bars.gpkg@250; not {source!r}."
            )
        return Density(path, float(radius))
    if flag == "near":
        if found := re.fullmatch(r"(.+)@(\d+(?:\.\d+)?(?:, *\d+(?:\.\d+)?)*)", source):
            return Near(found[1], [float(radius) for radius in found[2].split(",")])
        return Near(source)
    if flag == "polygons":
        return Polygons(source, name)
    features, marker, along = source.partition("|along=")
    if marker and not (features and along):
        raise InputError(f"--distance takes NAME=PATH|along=STREETS, not {name}={source}.")
    return Distance(features, along or None)
