"""The plots of a fitted model."""

from collections.abc import Callable

import pandas as pd

from geoppp.basics.errors import require_choice
from geoppp.models.checks.compare_errors import ErrorComparison
from geoppp.models.checks.effects import effect_plot
from geoppp.models.formulas.parsing import INTERCEPT
from geoppp.models.presenting.layers import residual_layer, surface_layers
from geoppp.models.presenting.misses import counts_by_type
from geoppp.models.presenting.steps import (
    is_intercept_alone,
    level_name,
    log_factor,
    ratio_table,
    readable_terms,
)
from geoppp.models.regression.fitted import Fitted
from geoppp.models.regression.solution import Solution
from geoppp.models.results.naming import study_zones
from geoppp.output.content import Drawing, Figure, RasterLayer
from geoppp.output.drawings.map_kinds import raster_map
from geoppp.output.drawings.maps import Map, NamedZones
from geoppp.output.drawings.plots import IntervalPlot
from geoppp.output.figures.figure import as_figure
from geoppp.stats.core.inference import critical_value


def plot(fit: Fitted, kind: str) -> Figure:
    kinds: dict[str, Callable[[], Drawing]] = {
        "coefficients": lambda: coefficient_plot(fit),
        "pcf": lambda: fit.solution.pcf_picture(fit.uncertainty).draw(),
        "residuals": lambda: _residual_plot(fit),
        "surface": lambda: surface_map(fit, surface_layers(fit)[::2]),
        "effects": lambda: effect_plot(fit),
        "errors": ErrorComparison(fit).method_plot,
        "block-size": ErrorComparison(fit).block_size_plot,
    }
    kinds |= {name: own.draw for name, own in fit.solution.own_plots(fit.uncertainty).items()}
    require_choice("kind", kind, kinds)
    return as_figure(kinds[kind]())


def coefficient_plot(fit: Fitted) -> IntervalPlot:
    """The fit's intervals beside those that take events to be independent."""
    table = ratio_table(fit)
    margin = critical_value() * table["se_poisson"]
    poisson = table.assign(ci_low=table["estimate"] - margin, ci_high=table["estimate"] + margin)
    series = {} if fit.is_poisson else {"Allowing for clustering": table}
    series["Poisson: as if events were independent"] = poisson
    rows = [
        stepped_intervals(each, fit.solution).assign(row=table.get("type", ""), series=name)
        for name, each in series.items()
    ]
    return ratio_plot(pd.concat(rows, ignore_index=True), fit.solution)


def stepped_intervals(table: pd.DataFrame, like: Solution) -> pd.DataFrame:
    """From a `ratio_table`, the logs that are drawn, in a panel for each term.

    The intercept is no comparison of places, so it is drawn only when it stands alone.
    """
    logs = table[["estimate", "ci_low", "ci_high"]].set_axis(["estimate", "low", "high"], axis=1)
    if is_intercept_alone(table):
        return (logs + log_factor(like)).assign(panel=INTERCEPT)
    titles = readable_terms(table["term"]) + ": " + table["step"].replace("", "+1")
    rows = logs.mul(table["size"].fillna(1), axis=0).assign(
        panel=titles, has_step=table["step"] != ""
    )
    return rows[table["term"] != INTERCEPT]


def ratio_plot(rows: pd.DataFrame, like: Solution, subject: str = "") -> IntervalPlot:
    """Of `stepped_intervals`. ``subject`` follows the words "odds ratio"."""
    wording = like.wording
    if (rows["panel"] == INTERCEPT).all():
        label = f"{level_name(like, subject)}, with 95% intervals"
        return IntervalPlot(rows.assign(panel=""), label, ratios=True, zero=False)
    ratio = f"{wording.measure.capitalize()} ratio{subject}{wording.against}"
    return IntervalPlot(rows, f"{ratio} for each step, with 95% intervals", ratios=True)


def surface_map(fit: Fitted, rasters: list[RasterLayer], zones: NamedZones | None = None) -> Map:
    """Of surfaces without their standard errors. Rates are in the unit that they are shown in."""
    wording, window, layers = fit.solution.wording, fit.solution.study.window, {}
    for layer in rasters:
        title = wording.surfaces[layer.name][0]
        if wording.unit:
            unit = wording.unit.of_band(layer.name)
            title, layer = f"{title} {unit.text}", unit.scaled(layer)
        elif len(rasters) == 1:
            title = layer.description
        layers[title] = layer
    return raster_map(layers, wording.surface_legend, window=window and window.union, zones=zones)


def _residual_plot(fit: Fitted) -> Map:
    layer, zones = residual_layer(fit)
    return counts_by_type(layer, study_zones(fit.solution.study, zones), mirrored=True).map
