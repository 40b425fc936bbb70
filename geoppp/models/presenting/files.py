"""The Report of a fitted model."""

from dataclasses import replace

from geoppp.models.presenting.layers import Maps, fit_maps, points_layer, tables
from geoppp.models.presenting.report import sections
from geoppp.models.presenting.small_classes import require_no_small_class
from geoppp.models.presenting.summary import fit_summary
from geoppp.models.regression.fitted import Fitted
from geoppp.models.results.report import Report
from geoppp.models.results.result import Request
from geoppp.output.content import Layer


def fit_report(fit: Fitted, request: Request) -> Report:
    model, disclosure = fit.solution, request.disclosure
    require_no_small_class(model, disclosure)
    maps = fit_maps(fit, request.zones) if request.has_files else Maps(None, None, [], ())
    with_points = request.has_layers and disclosure.shows_events
    points, point_notes = points_layer(fit) if with_points else (None, ())
    zones = maps.residuals.revealing.counts if maps.residuals and maps.residuals.revealing else None
    beside = replace(request, disclosure=disclosure.beside(zones))
    checks = [check._report(beside) for check in model.own_checks(fit.uncertainty)]
    own = replace(Report().including(*checks), heading=[s for c in checks for s in c.heading])

    def layers() -> list[Layer]:
        vectors = [layer for layer in (maps.residuals, points) if layer]
        return [*model.own_layers(fit.uncertainty), *vectors, *maps.rasters, *tables(fit)]

    def json() -> dict[str, object]:
        others = {each.name: each.table for each in model.tables if each.name == "concentration"}
        return {"coefficients": fit.coefficients, **others}

    summary = fit_summary(fit)
    report = replace(
        summary,
        notes=(*summary.notes, *maps.notes, *point_notes),
        json=json,
        layers=layers,
        sections=lambda: sections(fit, maps, own, disclosure),
        title=model.wording.title,
        model=model.wording.model,
        n_events=model.n_events,
        inputs={**model.study.inputs, **model.sampler.inputs, **maps.inputs},
        paths=(*model.study.paths, *model.sampler.paths, *maps.paths),
        settings=fit.settings,
        zones=zones,
    )
    chosen = [fit.selection.report] if fit.selection else []
    return report.including(*(replace(check, sections=list) for check in checks), *chosen)
