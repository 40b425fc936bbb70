"""The covariates of a fit to counts: as for points, and the count polygons' own columns too."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.errors import InputError
from geoppp.gis.covariates.polygons import Labels, ZoneField, coded
from geoppp.gis.covariates.sampler import Sampler, resolve_covariates
from geoppp.gis.study.counts import PolygonCounts
from geoppp.gis.values.coercion import as_covariate, as_numbers
from geoppp.gis.values.names import find_column, matching_columns
from geoppp.notes.note import Note, distinct

_REPEATING = 0.5  # a judgement: chance does not repeat an exposure in this share of the polygons


@dataclass(frozen=True, eq=False)
class CountSampler:
    sampler: Sampler
    index: ZoneField  # the number of the count polygon at each place
    own: Mapping[str, Floats]  # the names that are the polygons' own columns, with their values


def count_sampler(
    counted: PolygonCounts,
    names: Sequence[str],
    covariates: Mapping[str, Any] | None,
    exposure: str | None,
    classes: Collection[str],
) -> CountSampler:
    """Find each name among ``covariates``, else the window's columns, else the counts'."""
    window = counted.study.window
    assert window is not None
    given = covariates if isinstance(covariates, Mapping) else {}
    own = [
        name
        for name in names
        if name not in given
        and not matching_columns(window.table, name)
        and matching_columns(counted.rows, name)
    ]
    others = [name for name in names if name not in own]
    sampler = resolve_covariates(
        others, covariates, counted.study, event_columns=False, classes=classes
    )
    twin = twins_in_window(counted)

    def field(values: Floats, labels: Labels = None, column: str = "") -> ZoneField:
        """On the window's own polygons if they are the same, which spares an overlay."""
        if (twin < 0).any():
            return ZoneField(counted.layer, np.append(values, np.nan), labels, False, column=column)
        in_window = np.full(len(window.polygons) + 1, np.nan)
        in_window[twin] = values
        return ZoneField(window, in_window, labels, True, column=column)

    fields, notes, columns = dict(sampler.fields), list(sampler.notes), {}
    for name in own:
        column = find_column(counted.rows, name)
        series, more = by_polygon(counted, column, is_exposure=name == exposure)
        columns[name], labels = coded(series)
        fields[name] = field(columns[name], labels, column)
        notes += more
    is_added = any(note.kind == "exposure_rows_added" for note in notes)
    if exposure is not None and len(counted.rows) > len(twin) and not is_added:
        notes.append(Note("exposure_taken_once", name=exposure))
    sampler = replace(sampler, names=tuple(names), fields=fields, notes=distinct(notes))
    return CountSampler(sampler, field(np.arange(len(twin), dtype=float)), columns)


def twins_in_window(counted: PolygonCounts) -> Ints:
    """For each count polygon, the window's polygon of the very same shape, or −1."""
    assert counted.study.window is not None
    ours, theirs = (
        shapely.to_wkb(shapely.normalize(each.polygons))
        for each in (counted.layer, counted.study.window)
    )
    return pd.Index(theirs).get_indexer(ours)


def by_polygon(
    counted: PolygonCounts, column: str, *, is_exposure: bool
) -> tuple[pd.Series, tuple[Note, ...]]:
    """A column's value in each polygon. An exposure that differs among its rows is added up."""
    polygon, name = counted.polygon_of_row, counted.layer.name
    if column in counted.layer.table:
        return as_covariate(counted.layer.table[column], column)
    if not is_exposure:
        raise InputError(
            f"{column!r} differs between rows for one polygon of {name}, whose counts are added "
            "up, so it cannot be a covariate. Keep one of its values (where=, --where), or fit "
            "each (fit_groups, --by)."
        )
    numbers, notes = as_numbers(counted.rows[column], column)
    if (numbers < 0).any():
        raise InputError(
            f"The exposure {column!r} goes down to {numbers.min():g}, but a count cannot be "
            "negative. If that is a code for no data, name it (missing=, --missing)."
        )
    rows = numbers.groupby(polygon)
    if (rows.nunique() < rows.count()).mean() > _REPEATING:
        notes += (Note("exposure_rows_repeat", name=column),)
    totals = np.bincount(polygon, numbers.to_numpy(float))
    return pd.Series(totals), (*notes, Note("exposure_rows_added", name=column))
