"""The GeoPackage and the report of a fitted model."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from geoppp.gis.reading.layers import Source
from geoppp.models.checks.compare_errors import ErrorComparison
from geoppp.models.presenting.layers import fit_maps, points_layer, tables
from geoppp.models.presenting.report import sections
from geoppp.models.presenting.small_classes import require_no_small_class
from geoppp.models.regression.fitted import Fitted
from geoppp.models.results import saving
from geoppp.models.results.disclosure import BY_DEFAULT, Disclosure
from geoppp.notes.note import Note
from geoppp.output.content import Layer
from geoppp.output.files import PathLike, check_target


def write_files(
    fit: Fitted,
    *,
    geopackage: PathLike | None = None,
    report: PathLike | None = None,
    zones: Source | None = None,
    disclosure: Disclosure = BY_DEFAULT,
    include: Iterable[Any] = (),
    overwrite: bool = False,
) -> tuple[list[str], list[Note], Disclosure]:
    """Write either file or both. Return the layers' names, all the notes, and what was hidden."""
    require_no_small_class(fit.solution, disclosure.least)
    checks = saving.as_checks(include, named={"errors": ErrorComparison(fit)})
    if fit.selection is not None:
        checks.insert(0, fit.selection)
    maps = fit_maps(fit, zones, disclosure.least)
    disclosure = replace(disclosure, zones=maps.hidden)
    checks, always = (
        saving.shown_checks(saving.checks_in_zones(each, zones), disclosure)
        for each in (checks, fit.solution.own_checks(fit.uncertainty))
    )
    with_points = geopackage is not None and disclosure.shows_events
    points, point_notes = points_layer(fit) if with_points else (None, ())
    record = saving.Record(
        model=fit.solution.wording.model,
        inputs={**fit.solution.study.inputs, **fit.solution.sampler.inputs, **maps.inputs},
        paths=(*fit.solution.study.paths, *fit.solution.sampler.paths, *maps.paths),
        settings=fit.settings,
        notes=(*fit.notes, *maps.notes, *point_notes),
        n_events=fit.solution.n_events,
    )
    record = saving.with_checks(record, checks)
    if report is not None:  # so that one file is not written if the other is refused
        check_target(report, overwrite, record.paths, ".html", ".htm")
    options: Any = {"include": checks, "overwrite": overwrite, "disclosure": disclosure}
    names = []
    if geopackage is not None:
        vectors: list[Layer] = [layer for layer in (maps.residuals, points) if layer]
        own = fit.solution.own_layers(fit.uncertainty, disclosure.least)
        layers = [*own, *vectors, *maps.rasters, *tables(fit)]
        layers += [layer for check in always for layer in check._layers()]
        names = saving.save_geopackage(geopackage, layers, record, **options)
    if report is not None:
        added = [section for check in always for section in check._sections()]
        parts = sections(fit, maps, added, disclosure)
        saving.save_report(report, fit.solution.wording.title, parts, record, **options)
    return names, list(record.notes), disclosure
