"""How a model of rates is spoken of and drawn."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import geopandas as gpd
import numpy as np

from geoppp._util.arrays import Floats, sum_by
from geoppp._util.days import day_text
from geoppp._util.errors import counted
from geoppp._util.grid import KM, KM2
from geoppp._util.text import amount
from geoppp.io.colours import is_even
from geoppp.io.content import Picture, Section, Shading, VectorLayer, finding_section
from geoppp.regression.maps import MISSES_TITLE, layer_counts, misses_table, worst_misses
from geoppp.regression.rates.change import ComparedArea
from geoppp.regression.rates.clustering import ClusteringFit
from geoppp.regression.rates.estimate import ESTIMATORS, RateEstimate
from geoppp.regression.rates.residuals import segment_residuals
from geoppp.regression.rates.rows import Period
from geoppp.regression.solution import Wording
from geoppp.report.drawings import Curve, CurvePlot, Panel
from geoppp.report.rate_unit import RateUnit
from geoppp.report.references import QUASI_LIKELIHOOD, VARIANCE_UPDATE
from geoppp.report.segments import OBSERVED_STYLE, Concentration, SegmentCounts
from geoppp.space.support import Totals
from geoppp.stats.estimating import Uncertainty
from geoppp.stats.pair_correlation import is_clustered

_ESTIMATED_BY = {
    "cl": "maximising the Poisson composite likelihood",
    "wcl": "weighted composite likelihood, which gives less weight where events cluster",
    "ql": "quasi-likelihood, which uses the fitted pair correlation to weight places efficiently",
}
_WITH_FIELD = (
    " Its coefficients were estimated together with a latent Gaussian field that varies over "
    "several lengths, and a gamma effect for each small unit. The variances were chosen by an "
    "approximate restricted likelihood (Wood and Fasiolo, 2017). Terms that are given by polygon "
    "were estimated from the polygons' totals. The intercept makes the expected total equal the "
    "observed one."
)
_EXPECTED = Shading("Expected events per km", "intensity", "peaks", "Not modelled")
_RESIDUAL = Shading("Standardised residual", "z", "z", "Not modelled")
MAX_CENTRES = 1000  # a budget of time: polygons whose pairs are looked at
DISTANCE_BANDS = 10  # enough for the correlogram to look smooth


def rate_wording(
    fit: RateEstimate, areas: list[ComparedArea], concentration: Concentration | None
) -> Wording:
    """On streets it names no surfaces, as the segments take the place of rasters."""
    data, segments, exposure = fit.data, fit.segments, fit.data.support.exposure
    total, offset = counted(data.n_events, "event"), ""
    per, extent = "km²", amount(data.support.area.sum() / KM2, "km²")
    if segments:
        per = "km of street"
        extent = f"{amount(segments.counts.modelled.sum() / KM, 'km')} of street"
    meanings = {"intensity": f"Expected events per {per}"}
    if exposure:
        per, offset = f"unit of {exposure}", f", times the density of {exposure}"
        per = "expected event" if data.denominator.has_standard else per
        meanings["rate"] = f"Expected events per {per}"
    on, opening, method = "on" if segments else "in", "", fit.estimator.method
    methods = (
        f"The intensity of events was modelled as a log-linear function of the covariates{offset}."
    )
    if is_totals := isinstance(data.observed, Totals):
        noun = data.noun
        shapes = counted(len(data.xy), noun)
        heading = f"Intensity regression of {total} counted {on} {shapes} of {extent} in all"
        opening = f"The events are known only as counts {on} {shapes}."
        caption = (
            f"Any detail within a {noun} comes from the covariates and the exposure, not from the "
            "events."
        )
        methods += f" Each {noun}'s count has the integral of the intensity over it as its mean."
        estimated = (
            " It was estimated by maximising their Poisson likelihood. Where covariates are "
            f"constant within {noun}s, that is Poisson regression with an offset."
        )
    else:
        heading = f"Intensity regression of {total} {on} {extent}, by {ESTIMATORS[method]}"
        caption = "It is not a smoothed map of the events. Any blank area was left out."
        used = "cl" if fit.equation.place_weights is None else method  # with nothing to weight by
        estimated = (
            f" It was estimated by {_ESTIMATED_BY[used]} (Guan, Jalilian and Waagepetersen, 2015)."
        )
        if segments:
            snap = segments.counts.streets.snap
            methods = (
                f"Each event was moved to the nearest street within {snap:g} m, and the intensity "
                "was integrated along the streets. Clustering was measured by "
                f"straight-line distance. {methods}"
            )
    methods += _WITH_FIELD if method == "field" else estimated
    if data.people is not None and len(data.people.state.rates) > 1:
        methods += " Each stratum had a level of its own, which was fitted with the coefficients."
    notes, asked = (*data.study.notes, *data.sampler.notes), data.denominator
    is_added_up = any(note.kind == "exposure_rows_added" for note in notes)
    mean = data.total / float(data.weight.sum())
    wording = Wording(
        model="intensity",
        title="What goes with more events",
        heading=(heading, *([concentration.sentence] if concentration else [])),
        opening=opening,
        measure="rate",
        unit=RateUnit(
            mean, exposure, bool(segments), False, is_added_up, asked.has_standard, asked.is_amount
        ),
        response=f"Events per {per}",
        surfaces={} if segments else {n: ("Expected events", text) for n, text in meanings.items()},
        surface_caption=f"What the model expects at each place. {caption}",
        residual_styles=(Shading("Standardised residual", "z", "z", "Not modelled", "observed"),),
        methods=methods,
        citation=VARIANCE_UPDATE if method == "field" else "" if is_totals else QUASI_LIKELIHOOD,
    )
    return _with_time(wording, data.rows.period, areas) if data.rows.period else wording


def _with_time(spatial: Wording, period: Period, areas: list[ComparedArea]) -> Wording:
    assert spatial.unit is not None
    yearly = {"intensity": " a year", "rate": "" if spatial.unit.is_amount else " a year"}
    days = {area.day for area in areas}
    return replace(
        spatial,
        title=f"Before and after {day_text(*days)}" if len(days) == 1 else spatial.title,
        heading=(*spatial.heading, f"Period: {period.text}"),
        opening=f"{spatial.opening} The period is {period.text}.".strip(),
        unit=replace(
            spatial.unit, mean=spatial.unit.mean / float(period.years.sum()), is_yearly=True
        ),
        response=spatial.response + yearly["rate"],
        surfaces={n: (t, d + yearly[n]) for n, (t, d) in spatial.surfaces.items()},
        surface_caption=f"{spatial.surface_caption} It is the mean over the period.",
        methods=f"{spatial.methods} The intensity also varied in time, and was integrated over "
        "the whole period. Errors of the terms of time allow for clustering in time by the "
        "spectrum of the residuals, and for local trends by the map of their changes.",
    )


def clustering_picture(clustering: ClusteringFit) -> Picture:
    table, pcf = clustering.table(), clustering.by_contrast.pcf
    curves = [
        Curve("Fitted", table["r"], table["g"]),
        Curve("Estimated from the events", table["r"], table["g_empirical"], dashed=True),
    ]
    panel = Panel(
        "Pair correlation", curves, "Distance (m)", "Pairs observed over pairs expected", 1
    )
    fitted = f"Fitted: {pcf}." if is_clustered(pcf) else "No such clustering was found."
    if clustering.is_masked:
        fitted = "The events lie on too few sites for this to be measured, so no curve was fitted."
    elif clustering.is_fixed:
        fitted = f"The model's curve was given, not fitted: {pcf}."
    caption = (
        "Pairs of events at each distance, over the pairs expected if events were independent. "
        f"Above 1, events cluster more than the covariates explain. {fitted}"
    )
    return Picture(lambda: CurvePlot([panel]), caption)


def correlogram_picture(xy: Floats, z: Floats, noun: str) -> Picture:
    """Of the standardised residuals of totals (n,), by the distance between their centres."""

    def draw() -> CurvePlot:
        curve = Curve("Residuals", *correlogram(xy[np.isfinite(z)], z[np.isfinite(z)]))
        labels = (f"Distance between {noun}s (m)", "Correlation")
        return CurvePlot([Panel("Correlogram", [curve], *labels, 0)])

    caption = (
        f"The correlation of two {noun}s' residuals, by the distance between them. Above 0, "
        "neighbours are more alike than the covariates explain."
    )
    return Picture(draw, caption)


def correlogram(xy: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The mean distance and the correlation of pairs, in bands over the nearer half of them."""
    if len(values) < 3 or not values.std():
        return np.empty(0), np.empty(0)
    values = (values - values.mean()) / values.std()
    rows = np.arange(len(xy))[:: 1 + len(xy) // MAX_CENTRES]
    others = np.arange(len(xy))[:: 1 + len(xy) // (4 * MAX_CENTRES)]
    distinct = rows[:, None] != others
    distance = np.hypot(*(xy[rows, None] - xy[others]).transpose(2, 0, 1))[distinct]
    products = np.outer(values[rows], values[others])[distinct]
    near = distance <= np.median(distance)
    distance, products = distance[near], products[near]
    # Each band has at least a pair to a polygon, and the nearest are the narrowest.
    bands = int(np.clip(len(distance) // (2 * len(rows)), 1, DISTANCE_BANDS))
    shares = np.geomspace(min(2 * len(rows) / len(distance), 1), 1, bands + 1)[1:-1]
    edges = np.quantile(distance, shares) + 1e-3  # rounding must not part equal distances
    band = np.unique(np.searchsorted(edges, distance), return_inverse=True)[1]
    pairs = np.bincount(band)
    return sum_by(band, distance) / pairs, sum_by(band, products) / pairs


def fit_segment_layer(fit: RateEstimate, errors: Uncertainty) -> VectorLayer:
    """It opens with the expected events or, if those are the same everywhere, with z."""
    table = segment_residuals(fit, errors)
    exposure, pieces = fit.data.support.exposure, fit.segments
    assert pieces is not None
    styles = [_RESIDUAL, _EXPECTED] if _is_flat(table) else [_EXPECTED, _RESIDUAL]
    if exposure is not None:
        styles.append(
            replace(_EXPECTED, name=f"Expected events per unit of {exposure}", column="rate")
        )
    about = "Observed and expected events by street segment; z is the normal score of the count"
    layer = VectorLayer("segments", table, about, (*styles, OBSERVED_STYLE))
    return replace(layer, revealing=pieces.counts.revealing("residual", "z"))


def street_pictures(
    counts: SegmentCounts, layer: Callable[[], VectorLayer], unit: RateUnit
) -> tuple[Picture, Picture]:
    """Of the expected events and of the residuals. The layer is made only when one is drawn."""
    made, title = cache(layer), f"Expected events {unit.of_band('intensity').text}"
    expected = "What the model expects on each segment. It is not a smoothed map of the events."
    residuals = (
        "Red segments have more events than the model expects, and blue ones fewer. About one in "
        "40 passes 2 by chance. Where few events are expected, no count is unusually low."
    )
    return (
        Picture(lambda: counts.map(made(), "intensity", title), expected),
        Picture(lambda: counts.map(made(), "z", MISSES_TITLE), residuals),
    )


def street_sections(
    counts: SegmentCounts, layer: VectorLayer, concentration: Concentration, unit: RateUnit
) -> list[Section]:
    """The main map is the one that the layer opens with."""
    expected, residuals = street_pictures(counts, lambda: layer, unit)
    worst = worst_misses(layer_counts(layer))
    tables = [misses_table(worst, counts.places(worst.index), "segments")] if len(worst) else []
    misses = Section("Streets where the model misses", [residuals, *tables])
    maps = [replace(misses, role="lead")]
    if not _is_flat(layer.table):
        maps = [Section("Expected events by street", [expected], role="lead"), misses]
    return [finding_section(f"{concentration.sentence}."), *maps, concentration.section]


def _is_flat(table: gpd.GeoDataFrame) -> bool:
    return is_even(table["intensity"].to_numpy(float))
