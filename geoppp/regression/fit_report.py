"""The Report of a fitted model, written for a reader who is not a statistician."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from geoppp._util.arrays import Floats
from geoppp._util.errors import InputError
from geoppp.io.colours import is_even
from geoppp.io.columns import as_labels
from geoppp.io.content import (
    Layer,
    Picture,
    Section,
    SectionPart,
    Table,
    caution_section,
    finding_section,
    methods_section,
)
from geoppp.io.names import find_column
from geoppp.regression.fitted import Fitted
from geoppp.regression.formula import INTERCEPT
from geoppp.regression.maps import (
    Maps,
    coefficient_plot,
    counts_by_type,
    fit_maps,
    miss_sections,
    points_layer,
    surface_map,
    tables,
)
from geoppp.regression.sentences import (
    findings,
    fit_summary,
    is_intercept_alone,
    level_name,
    ratio_table,
    readable_terms,
)
from geoppp.regression.solution import Solution
from geoppp.report import references
from geoppp.report.disclosure import Disclosure
from geoppp.report.drawings import IntervalPlot, NamedZones
from geoppp.report.naming import study_zones
from geoppp.report.record import Report
from geoppp.report.result import Request


def small_class(model: Solution, disclosure: Disclosure) -> str | None:
    """In words, any type or class whose count the coefficients give, and may not be shown."""

    def by_type() -> dict[str, Floats]:
        terms, events = model.finest_terms(), model.study.events
        if (response := model.design.formula.response) is None:
            return {"": terms}
        labels = as_labels(events[find_column(events, response)], response)[0]
        return {f" of {kind!r}": terms[(labels == kind).to_numpy()] for kind in labels.unique()}

    return disclosure.small_class(by_type, model.estimated.design.columns)


def require_no_small_class(model: Solution, disclosure: Disclosure) -> None:
    if small := small_class(model, disclosure):
        raise InputError(
            f"min_count= (--min-count) is {disclosure.min_count}, but the coefficients would give "
            f"away the count of {small}. Merge that type or class with another (merge=, --merge), "
            "leave it out (where=, --where), use a simpler formula, or lower the limit."
        )


NOT_CAUSES = (
    "These are associations, not causes. Something that the model leaves out, or the way events "
    "are reported and recorded, may explain them."
)
OF_PLACES = "They describe places, and say nothing about the people who live there."
TOO_NARROW = "These intervals take events to be independent, and are too narrow if they cluster."
UNCLUSTERED = (
    "With no clustering to allow for, the standard errors are those of independent events."
)
BESIDE_COMPOSITE = (
    "Read the blue intervals, which compare places with their neighbours. The grey ones compare "
    "the whole map, where a few busy places can decide. Both allow for clustering."
)
ERRORS = {
    "poisson": (
        "Standard errors take events to be independent. If events cluster, the intervals are too "
        "narrow.",
        (),
    ),
    "field": (
        "Standard errors allow for clustering and for broad patterns, through a Gaussian field "
        "whose variance at each of several lengths was fitted by restricted likelihood. Intervals "
        "have Satterthwaite's degrees of freedom.",
        (),
    ),
    "placebo": (
        "Intervals invert the score test among random fields whose covariance was fitted to each "
        "term, which allows for clustering and for broad patterns in the residuals. They were "
        "widened where a sandwich estimate of the errors was larger.",
        (),
    ),
    "overdispersion": (
        "Standard errors are sandwich estimates in which a count's variance is a multiple of its "
        "mean plus a multiple of its squared mean. They take polygons to be independent.",
        (),
    ),
    "pcf-ratios": (
        "Standard errors are sandwich estimates that allow for clustering, from kernel estimates "
        "of the ratios of the types' pair correlation functions (Hessellund et al., 2019).",
        (references.MULTINOMIAL,),
    ),
    "pcf": (
        "Standard errors are sandwich estimates that allow for clustering through a parametric "
        "pair correlation function (Guan, Jalilian and Waagepetersen, 2015).",
        (references.QUASI_LIKELIHOOD,),
    ),
    "blocks": (
        "Standard errors allow for clustering by the block variance estimator of Guan.",
        (references.BLOCK_VARIANCE,),
    ),
    "thinned-bootstrap": (
        "Standard errors allow for clustering by the thinned block bootstrap (Guan and Loh, "
        "2007), as Guan describes it.",
        (references.THINNED_BOOTSTRAP, references.BLOCK_VARIANCE),
    ),
    "subsampling": (
        "Standard errors allow for clustering by subsampling square blocks (Biscio and "
        "Waagepetersen, 2018).",
        (references.SUBSAMPLING,),
    ),
    "jackknife": (
        "Standard errors allow for clustering by deleting one square block at a time, a jackknife "
        "form of the subsampling estimator of Biscio and Waagepetersen (2018).",
        (references.SUBSAMPLING,),
    ),
}


def sections(
    fit: Fitted, maps: Maps, model_checks: Report, disclosure: Disclosure
) -> list[Section]:
    """With those of the model's own checks.

    The main map is the model's own, or its surface, or else that of the residuals.
    """
    model, checks = fit.solution, list(model_checks.sections())
    zones = study_zones(model.study, maps.zones) if maps.zones else None
    mapped = model.model_sections(fit.uncertainty, disclosure)
    mapped += _surfaces(fit, maps, zones, may_lead=not _has_lead(checks))
    if maps.residuals and zones:
        counts = counts_by_type(disclosure.layer(maps.residuals), zones)
        mapped += miss_sections(counts, leads=not _has_lead([*checks, *mapped]))
    table, (text, cited) = ratio_table(fit), methods(fit)
    return [
        *_findings(fit, table, model_checks.heading),
        *checks,
        _estimates(fit, table, leads=not _has_lead([*checks, *mapped])),
        *mapped,
        methods_section("Methods", text, *cited),
        Section("Coefficients", [log_table(table)], role="appendix"),
        Section("Clustering", [model.pcf_picture(fit.uncertainty)], role="appendix"),
    ]


def shown_ratios(table: pd.DataFrame, like: Solution) -> Table:
    """From a `ratio_table`, the rows that have a ratio."""
    labels = [name for name in ("group", "type") if name in table]
    if is_intercept_alone(table):
        shown = table[[*labels, "ratio", "interval"]]
        return Table("ratios", shown, "", headings={"ratio": level_name(like)})
    ratio = f"{like.wording.measure.capitalize()} ratio"
    shown = table.assign(term=readable_terms(table["term"]))[table["step"] != ""]
    caption = f"{ratio}s{like.wording.against}, each for the step beside it."
    if any(len(term.factors) > 1 for term in like.design.formula.terms):
        caption += " Where terms interact, a ratio holds with the others at 0 or their first class."
    if (table["step"][table["term"] != INTERCEPT] == "").any():
        caption += " No single ratio describes the other terms, which are in the appendix."
    columns = [*labels, "term", "step", "ratio", "interval", "p_value", "ratio_cl"]
    headings = {"ratio": ratio, "ratio_cl": "With no field"}
    return Table("ratios", shown.filter(columns), caption, headings=headings)


def log_table(table: pd.DataFrame) -> Table:
    numbers = [
        "estimate",
        "se",
        "se_poisson",
        "ci_low",
        "ci_high",
        "p_value",
        "estimate_cl",
        "se_cl",
    ]
    shown = table.assign(term=readable_terms(table["term"]))
    shown = shown.filter(["group", "type", "term", *numbers])
    caption = (
        "The coefficients as they are stored: logs, for one whole unit of each term. Stored rates "
        "are per one of any exposure."
    )
    return Table("coefficients", shown, caption)


def caution(fit: Fitted) -> str:
    """A column of the events, such as age, does describe people."""
    return NOT_CAUSES if fit.solution.sampler.event_names else f"{NOT_CAUSES} {OF_PLACES}"


def _has_lead(sections: list[Section]) -> bool:
    return any(section.role == "lead" for section in sections)


def _findings(fit: Fitted, table: pd.DataFrame, headlines: Sequence[str]) -> list[Section]:
    wording, cautions = fit.solution.wording, [caution(fit)]
    if is_intercept_alone(table):
        cautions = [f"With no covariates, the model expects the same {wording.measure} everywhere."]
    overall = f"The overall rate is {wording.unit.overall()}." if wording.unit else ""
    if sentences := findings(fit, with_changes=not headlines):
        compared = "events" if fit.solution.sampler.event_names else "places"
        reading = (
            f"Each ratio compares {compared} that differ in one feature and are alike in the "
            "others. A ratio of 1 means no link. Where the 95% interval includes 1, the data do "
            "not show which way the link goes, which is not proof that there is none."
        )
        cautions.insert(0, reading)
    elif is_intercept_alone(table) and not wording.unit:
        sentences = [
            f"The odds of {row.type} are {row.ratio} (95% interval {row.interval})."
            for row in table.itertuples()
        ]
    if fit.is_poisson:
        cautions.append(TOO_NARROW)
    if fit.selection:
        cautions.append("The terms were chosen from these data, so the intervals are too narrow.")
    return [
        Section("", [f"{overall} {wording.opening}".strip()], role="findings"),
        finding_section(*headlines, *sentences),
        caution_section(*cautions),
    ]


def _estimates(fit: Fitted, table: pd.DataFrame, *, leads: bool) -> Section:
    if (table["ratio"] == "").all():
        return Section("Estimates", [])
    picture = Picture(partial(_forest_plot, fit), _widening(fit, table))
    parts: list[SectionPart] = [picture, shown_ratios(table, fit.solution)]
    if is_intercept_alone(table) and not leads:
        return Section("Estimates", parts[1:])
    return Section("Estimates", parts, role="lead" if leads else "results")


def _forest_plot(fit: Fitted) -> IntervalPlot:
    """The terms that have a ratio. Without several types, they are the rows of one panel."""
    plot = coefficient_plot(fit)
    if not plot.zero:
        return plot
    table = plot.table[plot.table["has_step"]]
    if table["row"].nunique() == 1:
        table = table.assign(row=table["panel"], panel=table["row"])
    return replace(plot, table=table)


def _widening(fit: Fitted, table: pd.DataFrame) -> str:
    if fit.is_poisson:
        return TOO_NARROW
    if fit.has_field:
        return BESIDE_COMPOSITE
    if _is_unclustered(fit):
        return UNCLUSTERED
    factor = float(np.nanmedian(table["se"] / table["se_poisson"]))
    return (
        f"Read the blue intervals, which allow for clustering. Their errors are typically "
        f"{factor:.1f} times those of the grey ones, which an ordinary regression would give."
    )


def _is_unclustered(fit: Fitted) -> bool:
    """Whether errors that would allow for clustering have fallen back on Poisson's."""
    same = np.allclose(fit.uncertainty.covariance, fit.solution.poisson, rtol=1e-4, atol=0)
    return same and not fit.is_poisson and not fit.has_field


def _surfaces(
    fit: Fitted, maps: Maps, zones: NamedZones | None, *, may_lead: bool
) -> list[Section]:
    """Of rates, that per exposure comes first. A flat map is not drawn."""
    wording, rasters = fit.solution.wording, list(maps.rasters[::2])
    if wording.unit:
        apart = [[layer] for layer in reversed(rasters)]
    else:  # of two types, the baseline only mirrors the other
        apart = [rasters[:1] if len(rasters) == 2 else rasters]
    varies = [not all(is_even(layer.values) for layer in layers) for layers in apart]
    pictures = [
        Picture(partial(surface_map, fit, layers, zones), wording.surface_caption)
        for layers in compress(apart, varies)
    ]
    leads = may_lead and any(varies[:1])
    return [Section("Fitted map", pictures, role="lead" if leads else "results")]


def methods(fit: Fitted) -> tuple[str, tuple[str, ...]]:
    """A paragraph on the methods, and the papers that it cites."""
    settings, wording = fit.settings, fit.solution.wording
    errors, more = (UNCLUSTERED, ()) if _is_unclustered(fit) else ERRORS[str(settings["se"])]
    text = (
        f"{wording.methods} The formula was {settings['formula']}. {errors} Distances and areas "
        f"were measured in {settings['crs']}."
    )
    return text, tuple(filter(None, (wording.citation, *more)))


def fit_report(fit: Fitted, request: Request) -> Report:
    model, disclosure = fit.solution, request.disclosure
    require_no_small_class(model, disclosure)
    maps = fit_maps(fit, request.zones) if request.has_files else Maps()
    given = None if request.zones is None else maps.zones
    with_points = request.has_layers and disclosure.shows_events
    points, point_notes = points_layer(fit) if with_points else (None, ())
    zones = maps.residuals.revealing.counts if maps.residuals and maps.residuals.revealing else None
    beside = replace(request, disclosure=disclosure.beside(zones))
    checks = [check._report(beside) for check in model.model_checks(fit.uncertainty)]
    combined = replace(Report().including(*checks), heading=[s for c in checks for s in c.heading])

    def layers() -> list[Layer]:
        vectors = [layer for layer in (maps.residuals, points) if layer]
        return [*model.model_layers(fit.uncertainty), *vectors, *maps.rasters, *tables(fit)]

    def json() -> dict[str, object]:
        others = {each.name: each.table for each in model.tables if each.name == "concentration"}
        return {"coefficients": fit.coefficients, **others}

    summary = fit_summary(fit)
    report = replace(
        summary,
        notes=(*summary.notes, *maps.notes, *point_notes),
        json=json,
        layers=layers,
        sections=lambda: sections(fit, maps, combined, disclosure),
        title=model.wording.title,
        model=model.wording.model,
        n_events=model.n_events,
        study=model.study,
        inputs={**model.study.inputs, **model.sampler.inputs}
        | ({"zones": given.name} if given else {}),
        paths=(*model.study.paths, *model.sampler.paths, *(given.paths if given else ())),
        settings=fit.settings,
        zones=zones,
    )
    chosen = [each.report for each in fit.selection]
    return report.including(*(replace(check, sections=list) for check in checks), *chosen)
