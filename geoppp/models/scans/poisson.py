"""The Poisson scan: the events in each polygon, against its population."""

from functools import partial

import numpy as np
import pandas as pd
import shapely

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError, counted
from geoppp.gis.covariates.polygons import ZoneField
from geoppp.gis.quadrature.exposure import density_notes, refuse_negative
from geoppp.gis.study.counts import PolygonCounts, left_out_notes
from geoppp.gis.study.coverage import with_coverage
from geoppp.gis.study.voids import AtRisk
from geoppp.gis.study.window import Window
from geoppp.gis.values.coercion import as_numbers
from geoppp.gis.values.names import find_column, matching_columns
from geoppp.models.scans.question import Question, ScanWording
from geoppp.models.scans.rows import NEARLY_WHOLE, Locations, ScanRows, noted
from geoppp.notes.note import Note
from geoppp.stats.scans.nulls import poisson_cases
from geoppp.stats.scans.tally import CaseSets

SPATIAL_SCAN = (
    "Kulldorff, M. (1997). A spatial scan statistic. Communications in Statistics: Theory and "
    "Methods 26, 1481–1496."
)


def poisson_question(rows: ScanRows, exposure: str) -> Question:
    study, zones = rows.study, rows.study.window
    if zones is None or study.zone is None:
        raise InputError(
            f"The exposure {exposure!r} must be a column of polygons. Give them as window= "
            "(--window), or give polygons with counts as the events (count=, --count)."
        )
    if rows.counted is None:
        people, notes = _people(zones, exposure)
    else:
        people, notes = _polygon_people(rows.counted, exposure)
    refuse_negative(exposure, people)
    cases = np.bincount(study.zone, rows.weights, len(people)).astype(np.int64)
    used = np.ones(len(people), dtype=bool) if rows.used is None else rows.used
    blank, empty = used & np.isnan(people), used & (people == 0)
    notes += left_out_notes(1.0 * cases, blank, f"with no value of {exposure!r}")
    notes += left_out_notes(
        1.0 * cases, empty & (cases > 0), f"with an exposure {exposure!r} of zero"
    )
    if (idle := empty & (cases == 0)).any():
        notes += (Note("count_polygons_empty", polygons=idle.sum(), noun="polygon"),)
    used = used & ~blank & ~empty
    if not cases[used].any():
        raise InputError(f"No polygon with events is left to scan. {' '.join(notes)}")
    field = ZoneField(zones, np.append(people, np.nan), None, True, column=exposure)
    if doubts := density_notes(exposure, field):
        notes += (Note("scan_exposure_doubt", name=exposure, sign=doubts[0].values["sign"]),)
    notes += (Note("exposure_total", name=exposure, total=f"{people[used].sum():,.10g}"),)
    if rows.counted is None:
        notes += (Note("scan_by_polygon", zones=zones.name),)
        study = with_coverage(study, _at_risk(zones, np.where(used, people, 0)), exposure)
    share, total = people[used] / people[used].sum(), int(cases[used].sum())
    title = f"Poisson scan of {counted(total, 'event')} in {counted(used.sum(), 'polygon')}"
    null = f"events were in proportion to {exposure} everywhere, and independent"
    return Question(
        study=noted(study, *notes),
        locations=Locations.of_polygons(zones.polygons[used]),
        share=share,
        cases=cases[used],
        observed=CaseSets(cases[used, None]),
        null=partial(poisson_cases, share, total),
        wording=ScanWording(title, "event", f"the exposure {exposure!r}", null, SPATIAL_SCAN),
        settings={"model": "Poisson", "exposure": exposure},
        private=rows.study.count,
    )


def _people(zones: Window, exposure: str) -> tuple[Floats, tuple[Note, ...]]:
    column = find_column(zones.table.drop(columns="geometry"), exposure, zones.name)
    numbers, notes = as_numbers(zones.table[column], column)
    return numbers.to_numpy(float), notes


def _polygon_people(counts: PolygonCounts, exposure: str) -> tuple[Floats, tuple[Note, ...]]:
    """From the window if its polygons are the same, or else from the counts' own rows."""
    window, layer = counts.study.window, counts.layer
    assert window is not None
    once: tuple[Note, ...] = ()
    if len(counts.file.rows) > len(layer.polygons):
        once = (Note("exposure_taken_once", name=exposure, noun="polygon"),)
    if matching_columns(window.table, exposure):
        twin = window.locate(shapely.get_coordinates(shapely.point_on_surface(layer.polygons)))
        sizes = shapely.area(layer.polygons) / shapely.area(window.polygons[twin])
        if ((twin < 0) | (np.minimum(sizes, 1 / sizes) >= NEARLY_WHOLE)).all():
            people, notes = _people(window, exposure)
            return np.append(people, np.nan)[twin], notes + once
        if not matching_columns(counts.file.rows, exposure):
            raise InputError(
                f"The exposure {exposure!r} is a column of {window.name}, whose polygons are not "
                "those of the counts. Fit it with fit_intensity, which shares it out, and scan "
                "that fit (geoppp intensity --scan)."
            )
    column = find_column(counts.file.rows, exposure, layer.name)
    if column in layer.table:
        people, notes = _people(layer, column)
        return people, notes + once
    numbers, notes = as_numbers(counts.file.rows[column], column)
    refuse_negative(column, values := numbers.to_numpy(float))
    if (
        pd.DataFrame({"polygon": counts.file.shape_of_row, "value": values}).duplicated().mean()
        > 0.25
    ):
        notes += (Note("exposure_rows_repeat", name=column, noun="polygon"),)
    totals = np.bincount(counts.file.shape_of_row, values).astype(float)
    return totals, (*notes, Note("exposure_rows_added", name=column, noun="polygon"))


def _at_risk(zones: Window, people: Floats) -> AtRisk:
    even = AtRisk.evenly(zones)
    weight = even.weight * (people / shapely.area(zones.polygons))[even.zone]
    return AtRisk(even.xy[weight > 0], even.zone[weight > 0], weight[weight > 0])
